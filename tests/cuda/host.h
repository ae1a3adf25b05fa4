// Lets a host compiler build the CUDA kernels. Their threads never meet, so they can run in turn.
#include <cmath>
#include <cstring>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline

struct Index { unsigned x; };
static Index blockIdx, blockDim, threadIdx;

static long long __double_as_longlong(double value) {
    long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

// Like cuLaunchKernel, this takes a pointer to each argument.
template <typename... Types, std::size_t... Is>
void call(void (*kernel)(Types...), void** arguments, std::index_sequence<Is...>) {
    kernel(*static_cast<Types*>(arguments[Is])...);
}

template <typename... Types>
void launch(void (*kernel)(Types...), unsigned blocks, unsigned threads, void** arguments) {
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
            call(kernel, arguments, std::index_sequence_for<Types...>{});
}

#define LAUNCHER(name)                                                                  \
    extern "C" void launch_##name(unsigned blocks, unsigned threads, void** arguments) { \
        launch(name, blocks, threads, arguments);                                       \
    }
