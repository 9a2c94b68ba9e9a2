// The part of CUDA C++ that CuPy's kernels use, for g++.
#ifndef CPU_CUDA_DEVICE_H
#define CPU_CUDA_DEVICE_H
#include <math.h>
#include <stddef.h>
#include <stdlib.h>

#include <cassert>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) alignas(bytes)
// Blocks run one after another.
#define __shared__ static

struct Index { unsigned x, y, z; };
extern "C" {
extern Index threadIdx, blockIdx, blockDim, gridDim;
extern char offers[1024][16];
void __syncthreads();
void wait_for_warp();
}
constexpr int warpSize = 32;

inline void __syncwarp(unsigned = 0) { wait_for_warp(); }

template <class T> T __shfl_sync(unsigned, T value, int lane, int = warpSize) {
  std::memcpy(offers[threadIdx.x], &value, sizeof value);
  wait_for_warp();
  if (0 <= lane && lane < warpSize)
    std::memcpy(&value, offers[threadIdx.x / warpSize * warpSize + lane], sizeof value);
  wait_for_warp();
  return value;
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int by, int = warpSize) {
  return __shfl_sync(mask, value, int(threadIdx.x % warpSize) - by);
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits, int = warpSize) {
  return __shfl_sync(mask, value, int(threadIdx.x % warpSize) ^ bits);
}

template <class T, class U> T atomicAdd(T* sum, U more) { return std::exchange(*sum, *sum + more); }

// CUDA's skip a NaN.
template <class A, class B> std::common_type_t<A, B> max(A a, B b) { return a > b || b != b ? a : b; }
template <class A, class B> std::common_type_t<A, B> min(A a, B b) { return a < b || b != b ? a : b; }

#define __clz(bits) ((bits) ? __builtin_clz(bits) : 32)
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define __int_as_float(bits) __builtin_bit_cast(float, int(bits))
#define __float_as_int(value) __builtin_bit_cast(int, float(value))
#define __longlong_as_double(bits) __builtin_bit_cast(double, (long long)(bits))
#define __double_as_longlong(value) __builtin_bit_cast(long long, double(value))
#define __double2hiint(value) int(__double_as_longlong(value) >> 32)
#define __double2loint(value) int(__double_as_longlong(value))
#define __hiloint2double(high, low) __longlong_as_double((long long)(high) << 32 | unsigned(low))

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// The driver hands a kernel its arguments as an array of pointers.
template <class... Ts, size_t... places>
void call(void (*kernel)(Ts...), void** values, std::index_sequence<places...>) {
  kernel(*static_cast<std::remove_cv_t<Ts>*>(values[places])...);
}
template <class... Ts> void call(void (*kernel)(Ts...), void** values) {
  call(kernel, values, std::index_sequence_for<Ts...>());
}
#endif
