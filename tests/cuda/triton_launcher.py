"""Lets Triton's interpreter launch on the stand-in's tensors. Like a card, it takes no others."""

import torch
from triton.runtime.interpreter import InterpretedFunction

from device_tensors import DeviceTensor

_interpret = InterpretedFunction.run


def _memory_of(argument):
    if not torch.is_tensor(argument):
        return argument
    if not isinstance(argument, DeviceTensor):
        raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
    return argument.as_subclass(torch.Tensor)


def _run(program, *arguments, **options):
    options = {name: _memory_of(value) for name, value in options.items()}
    return _interpret(program, *map(_memory_of, arguments), **options)


def install():
    InterpretedFunction.run = _run
