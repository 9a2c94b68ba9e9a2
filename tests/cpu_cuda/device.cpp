// The device's memory and its threads.
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

struct Index { unsigned x, y, z; };
using Kernel = void (*)(void**);

extern "C" {
Index threadIdx, blockIdx, blockDim, gridDim;
// What each thread offers to the others of its warp.
char offers[1024][16];
extern char _Py_NoneStruct;
void Py_IncRef(void*);
}

namespace {

enum Order { ONE_THREAD, ANY_ORDER, IN_STEP };
enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
constexpr unsigned WARP = 32, STACK = 64 * 1024;

// A thread with a stack of its own, which runs one kernel after another. Only its first start
// goes through a context, since switching those costs a system call.
struct Fibre {
  jmp_buf place;
  State state;
  bool started;
};
Fibre fibres[1024];
jmp_buf scheduler;
Kernel kernel;
void** arguments;
thread_local int device;

void pause_at(State state) {
  Fibre& fibre = fibres[threadIdx.x];
  fibre.state = state;
  if (!_setjmp(fibre.place)) _longjmp(scheduler, 1);
}

void serve() {
  for (;;) {
    kernel(arguments);
    pause_at(DONE);
  }
}

[[gnu::noinline]] void resume(unsigned thread) {
  threadIdx.x = thread;
  if (_setjmp(scheduler)) return;
  if (fibres[thread].started) _longjmp(fibres[thread].place, 1);
  fibres[thread].started = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {std::malloc(STACK), 0, STACK};
  makecontext(&context, serve, 0);
  setcontext(&context);
}

// Until each of its threads has ended or waits for the block. Says whether any waits.
bool run_warp(unsigned first, unsigned end) {
  for (bool again = true; again;) {
    again = false;
    for (unsigned t = first; t < end; t++)
      if (fibres[t].state == READY || fibres[t].state == AT_WARP_BARRIER) {
        resume(t);
        again |= fibres[t].state == AT_WARP_BARRIER;
      }
  }
  bool waits = false;
  for (unsigned t = first; t < end; t++)
    if (fibres[t].state == AT_BLOCK_BARRIER) fibres[t].state = READY, waits = true;
  return waits;
}

void run_in_step(unsigned blocks, unsigned threads) {
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    for (unsigned t = 0; t < threads; t++) fibres[t].state = READY;
    for (bool waits = true; waits;) {
      waits = false;
      for (unsigned t = 0; t < threads; t += WARP) waits |= run_warp(t, std::min(t + WARP, threads));
    }
  }
}

// As on a GPU, atomic sums then come out differently each time.
void run_in_any_order(unsigned blocks, unsigned threads) {
  static std::minstd_rand random;
  std::vector<size_t> order(size_t(blocks) * threads);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  for (size_t i : order) {
    blockIdx.x = i / threads, threadIdx.x = i % threads;
    kernel(arguments);
  }
}

}  // namespace

extern "C" {

void __syncthreads() { pause_at(AT_BLOCK_BARRIER); }
void wait_for_warp() { pause_at(AT_WARP_BARRIER); }

void launch(Kernel entry, void** values, unsigned blocks, unsigned threads, int order, int flush) {
#ifdef __SSE__
  const unsigned mode = _mm_getcsr(), flushing = 0x8040;
  if (flush) _mm_setcsr(mode | flushing);
#endif
  kernel = entry, arguments = values;
  if (order == ONE_THREAD) blocks = threads = 1;
  gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1}, threadIdx = blockIdx = {};
  if (order == IN_STEP) run_in_step(blocks, threads);
  else run_in_any_order(blocks, threads);
#ifdef __SSE__
  _mm_setcsr(mode);
#endif
}

void* nothing() { return Py_IncRef(&_Py_NoneStruct), &_Py_NoneStruct; }
int current_device() { return device; }
void* set_device(int chosen) { return device = chosen, nothing(); }
void* release(void* memory) { return std::free(memory), nothing(); }

void* allocate(size_t size) {
  size = (size + 511) / 512 * 512;
  return std::memset(std::aligned_alloc(512, size), 0xff, size);
}
}
