"""All that knows an older file. Each turns it into today's form as it is opened."""
