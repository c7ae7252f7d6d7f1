// As much of CUDA C++ as KeOps' kernels use, for g++. The driver sets these for each thread.
#pragma once

#include <math.h>

#include <cstddef>
#include <utility>

#define __global__
#define __device__

struct Index {
  unsigned x, y, z;
};

extern "C" {
extern Index threadIdx, blockIdx, blockDim, gridDim;
extern void *shared_memory;
void __syncthreads();
}

inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline float rsqrt(float x) { return 1 / sqrtf(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }

template <class... Parameters, std::size_t... Positions>
void call_at(void (*kernel)(Parameters...), void **arguments, std::index_sequence<Positions...>) {
  kernel(*static_cast<Parameters *>(arguments[Positions])...);
}

// cuLaunchKernel is given the address of each argument, and only the kernel knows their types.
template <class... Parameters> void call_with(void (*kernel)(Parameters...), void **arguments) {
  call_at(kernel, arguments, std::index_sequence_for<Parameters...>{});
}
