// A stand-in for NVRTC that compiles CUDA source for the CPU. Its "cubin" is the path of a shared
// library. `make nvrtc` gives the same source to the real NVRTC.

#include <nvrtc.h>

#include <cstring>
#include <string>

// Writes the library's path, and says whether the source compiled. keops_launcher.py sets it.
extern "C" {
bool (*compile_for_cpu)(const char *source, char *path, size_t room);
}

struct _nvrtcProgram {
  std::string source;
  char library[4096];
};

nvrtcResult nvrtcCreateProgram(nvrtcProgram *program, const char *source, const char *, int,
                               const char *const *, const char *const *) {
  *program = new _nvrtcProgram{source, ""};
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcCompileProgram(nvrtcProgram program, int, const char *const *) {
  bool compiled =
      compile_for_cpu(program->source.c_str(), program->library, sizeof program->library);
  return compiled ? NVRTC_SUCCESS : NVRTC_ERROR_COMPILATION;
}

nvrtcResult nvrtcGetCUBINSize(nvrtcProgram program, size_t *size) {
  *size = strlen(program->library) + 1;
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetCUBIN(nvrtcProgram program, char *cubin) {
  strcpy(cubin, program->library);
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcDestroyProgram(nvrtcProgram *program) {
  delete *program;
  return NVRTC_SUCCESS;
}
