// A stand-in for the CUDA driver that runs kernels on the CPU, for KeOps' own launcher to call.
//
// Device memory is host memory. A grid's blocks run one after another. A block's threads are
// coroutines, and each runs until its next __syncthreads(). A module is a shared library, made by
// nvrtc.cpp. The signatures are those of the real cuda.h.

#include <cuda.h>
#include <dlfcn.h>
#include <ucontext.h>

#include <cstdlib>
#include <cstring>
#include <map>
#include <string>
#include <vector>

#include "device.h"

Index threadIdx, blockIdx, blockDim, gridDim;
void *shared_memory;

namespace {

// The limits of an A100.
constexpr unsigned MOST_THREADS = 1024, MOST_SHARED_BYTES = 48 * 1024, MOST_GRID_HEIGHT = 65535;
constexpr int COMPUTE_CAPABILITY = 8;
constexpr size_t STACK_BYTES = 128 * 1024;
constexpr int UNWRITTEN = 0xff;  // memory full of these bytes reads as NaN

struct Kernel {
  void (*enter)(void **arguments);
  long launches;
};

struct Thread {
  ucontext_t context;
  std::vector<char> stack;
  bool has_returned;
};

std::map<std::string, std::map<CUmodule, Kernel>> kernels;  // by name, and then by module
std::vector<Thread> threads(MOST_THREADS);
ucontext_t scheduler;
Kernel *running;
void **running_arguments;
int only_context;

void run_thread() {
  running->enter(running_arguments);
  threads[threadIdx.x].has_returned = true;
}

void reset(Thread &thread) {
  thread.stack.resize(STACK_BYTES);
  thread.has_returned = false;
  getcontext(&thread.context);
  thread.context.uc_stack.ss_sp = thread.stack.data();
  thread.context.uc_stack.ss_size = STACK_BYTES;
  thread.context.uc_link = &scheduler;
  makecontext(&thread.context, run_thread, 0);
}

void run_block(unsigned shared_bytes) {
  std::vector<unsigned char> shared(shared_bytes, UNWRITTEN);
  shared_memory = shared.data();
  for (unsigned i = 0; i < blockDim.x; i++) reset(threads[i]);
  unsigned unfinished = blockDim.x;
  while (unfinished > 0) {
    for (unsigned i = 0; i < blockDim.x; i++) {
      if (threads[i].has_returned) continue;
      threadIdx = {i, 0, 0};
      swapcontext(&scheduler, &threads[i].context);
      if (threads[i].has_returned) unfinished--;
    }
  }
}

}  // namespace

void __syncthreads() { swapcontext(&threads[threadIdx.x].context, &scheduler); }

// For the tests: how often this process has launched kernels of this name.
extern "C" long count_launches(const char *name) {
  long total = 0;
  for (auto &[module, kernel] : kernels[name]) total += kernel.launches;
  return total;
}

// The device

CUresult cuInit(unsigned) { return CUDA_SUCCESS; }

CUresult cuGetErrorName(CUresult error, const char **name) {
  *name = error == CUDA_ERROR_INVALID_VALUE ? "CUDA_ERROR_INVALID_VALUE" : "CUDA_ERROR_UNKNOWN";
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetCount(int *count) {
  *count = 1;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice *device, int number) {
  *device = number;
  return number == 0 ? CUDA_SUCCESS : CUDA_ERROR_INVALID_DEVICE;
}

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK: *value = MOST_THREADS; break;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK: *value = MOST_SHARED_BYTES; break;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: *value = COMPUTE_CAPABILITY; break;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: *value = 0; break;
    default: return CUDA_ERROR_INVALID_VALUE;
  }
  return CUDA_SUCCESS;
}

// Its one context

CUresult cuCtxGetCurrent(CUcontext *context) {
  *context = reinterpret_cast<CUcontext>(&only_context);
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice) { return cuCtxGetCurrent(context); }
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext) { return CUDA_SUCCESS; }
CUresult cuCtxSynchronize() { return CUDA_SUCCESS; }

// Memory

CUresult cuMemAlloc(CUdeviceptr *address, size_t size) {
  if (size == 0) return CUDA_ERROR_INVALID_VALUE;
  void *memory = malloc(size);
  if (!memory) return CUDA_ERROR_OUT_OF_MEMORY;
  *address = reinterpret_cast<CUdeviceptr>(memset(memory, UNWRITTEN, size));
  return CUDA_SUCCESS;
}

CUresult cuMemFree(CUdeviceptr address) {
  free(reinterpret_cast<void *>(address));
  return CUDA_SUCCESS;
}

CUresult cuMemcpyHtoD(CUdeviceptr target, const void *source, size_t size) {
  memcpy(reinterpret_cast<void *>(target), source, size);
  return CUDA_SUCCESS;
}

CUresult cuMemcpyDtoH(void *target, CUdeviceptr source, size_t size) {
  memcpy(target, reinterpret_cast<void *>(source), size);
  return CUDA_SUCCESS;
}

// Kernels

CUresult cuModuleLoadDataEx(CUmodule *module, const void *path, unsigned, CUjit_option *, void **) {
  *module = static_cast<CUmodule>(dlopen(static_cast<const char *>(path), RTLD_NOW));
  return *module ? CUDA_SUCCESS : CUDA_ERROR_INVALID_IMAGE;
}

CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }

CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
  void *entry = dlsym(module, (std::string("enter_") + name).c_str());
  if (!entry) return CUDA_ERROR_NOT_FOUND;
  Kernel &kernel = kernels[name][module];
  kernel.enter = reinterpret_cast<void (*)(void **)>(entry);
  *function = reinterpret_cast<CUfunction>(&kernel);
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z,
                        unsigned shared_bytes, CUstream, void **arguments, void **) {
  bool is_empty = grid_x == 0 || grid_y == 0 || block_x == 0;
  bool is_too_large =
      grid_y > MOST_GRID_HEIGHT || block_x > MOST_THREADS || shared_bytes > MOST_SHARED_BYTES;
  if (is_empty || is_too_large) return CUDA_ERROR_INVALID_VALUE;
  if (grid_z != 1 || block_y != 1 || block_z != 1) return CUDA_ERROR_NOT_SUPPORTED;

  running = reinterpret_cast<Kernel *>(function);
  running->launches++;
  running_arguments = arguments;
  gridDim = {grid_x, grid_y, 1};
  blockDim = {block_x, 1, 1};
  for (unsigned y = 0; y < grid_y; y++) {
    for (unsigned x = 0; x < grid_x; x++) {
      blockIdx = {x, y, 0};
      run_block(shared_bytes);
    }
  }
  return CUDA_SUCCESS;
}
