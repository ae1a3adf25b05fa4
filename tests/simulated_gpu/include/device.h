// What CUDA C has and C++ lacks. It is compiled once, and comes before every kernel.
#include <math.h>

#include <cassert>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __constant__
#define __noinline__
#define __forceinline__ inline
#define __shared__ static  // blocks run one at a time
#define __align__(bytes) alignas(bytes)
#define __launch_bounds__(...)

struct Index { unsigned x, y, z; };
struct alignas(8) float2 { float x, y; };
struct alignas(16) double2 { double x, y; };

// From threads.cpp.
extern "C" {
extern Index threadIdx, blockIdx, blockDim, gridDim;
extern char shuffled[][16], shared_memory[];
extern double (*scipy_ndtr)(double, int), (*scipy_ndtri)(double, int);
extern double (*scipy_erfcx)(double, int), (*scipy_erfinv)(double, int);
void __syncthreads();
void wait_for_warp();
}

inline void __syncwarp(unsigned = 0) { wait_for_warp(); }

template <class T> T value_in_thread(T own, unsigned thread) {
    std::memcpy(shuffled[threadIdx.x], &own, sizeof own);
    wait_for_warp();
    std::memcpy(&own, shuffled[thread], sizeof own);
    wait_for_warp();
    return own;
}
template <class T> T __shfl_xor_sync(unsigned, T own, int mask, int = 32) {
    return value_in_thread(own, threadIdx.x ^ mask);
}
template <class T> T __shfl_up_sync(unsigned, T own, int lanes, int = 32) {
    return value_in_thread(own, int(threadIdx.x % 32) < lanes ? threadIdx.x : threadIdx.x - lanes);
}

inline double normcdf(double x) { return scipy_ndtr(x, 0); }
inline double normcdfinv(double x) { return scipy_ndtri(x, 0); }
inline double erfcx(double x) { return scipy_erfcx(x, 0); }
inline double erfinv(double x) { return scipy_erfinv(x, 0); }

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline long long __float2ll_rn(float x) { return llrintf(x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }

#define MIN_AND_MAX(T)                               \
    inline T min(T a, T b) { return a < b ? a : b; } \
    inline T max(T a, T b) { return a > b ? a : b; }
MIN_AND_MAX(int) MIN_AND_MAX(long) MIN_AND_MAX(long long)
MIN_AND_MAX(unsigned) MIN_AND_MAX(unsigned long) MIN_AND_MAX(unsigned long long)
inline float min(float a, float b) { return fminf(a, b); }
inline float max(float a, float b) { return fmaxf(a, b); }
inline double min(double a, double b) { return fmin(a, b); }
inline double max(double a, double b) { return fmax(a, b); }

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// Like cuLaunchKernel, an entry takes a pointer to each argument.
template <class... Types, std::size_t... Places>
void call_kernel(void (*kernel)(Types...), void** arguments, std::index_sequence<Places...>) {
    kernel(*static_cast<std::remove_cv_t<Types>*>(arguments[Places])...);
}
template <class... Types> void call_kernel(void (*kernel)(Types...), void** arguments) {
    call_kernel(kernel, arguments, std::index_sequence_for<Types...>{});
}
#define ENTRY(name) \
    extern "C" void enter_##name(void** arguments) { call_kernel(name, arguments); }
