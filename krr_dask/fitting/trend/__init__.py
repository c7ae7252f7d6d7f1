"""The trend: a linear model of step functions of the columns, and of the kernel at landmarks."""
