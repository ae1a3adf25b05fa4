// Runs a kernel's threads on one thread of the host, a block at a time.
#include <cstdlib>

struct Index { unsigned x, y, z; };
typedef void (*Kernel)(void** arguments);

constexpr unsigned MOST_THREADS = 1024, WARP = 32;
// Not a power of two, or the stacks would all share a few lines of the cache.
constexpr size_t STACK_BYTES = 16384 + 64;

extern "C" {
Index threadIdx, blockIdx, blockDim, gridDim;
char shuffled[MOST_THREADS][16];
alignas(16) char shared_memory[65536];
void *scipy_ndtr, *scipy_ndtri, *scipy_erfcx, *scipy_erfinv;

// Like swapcontext, without its two system calls, which would be most of a reduction's time.
void switch_stack(void** save, void* resume);
}
constexpr int SAVED_REGISTERS = 6;
asm(R"(
    .text
    .hidden switch_stack
switch_stack:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
)");

enum State { READY, WAITS_FOR_WARP, WAITS_FOR_BLOCK, DONE };
static State states[MOST_THREADS];
static void *paused[MOST_THREADS], *scheduler;
static Kernel running;
static void** running_arguments;

static void pause_thread(State state) {
    states[threadIdx.x] = state;
    switch_stack(&paused[threadIdx.x], scheduler);
}

static void thread_body() {
    running(running_arguments);
    pause_thread(DONE);
}

static void start_thread(unsigned thread) {
    static char* stacks = (char*)aligned_alloc(64, MOST_THREADS * STACK_BYTES);
    void** top = (void**)(stacks + (thread + 1) * STACK_BYTES);
    *--top = nullptr;
    *--top = (void*)thread_body;  // where switch_stack returns to
    paused[thread] = top - SAVED_REGISTERS;
    states[thread] = READY;
}

// Until each of its threads is done, or waits for the whole block.
static void run_warp(unsigned first) {
    for (bool again = true; again;) {
        again = false;
        for (unsigned thread = first; thread < first + WARP && thread < blockDim.x; ++thread) {
            if (states[thread] > WAITS_FOR_WARP) continue;
            threadIdx.x = thread;
            switch_stack(&scheduler, paused[thread]);
            again |= states[thread] == WAITS_FOR_WARP;
        }
    }
}

static void run_block() {
    for (unsigned thread = 0; thread < blockDim.x; ++thread) start_thread(thread);
    for (bool again = true; again;) {
        again = false;
        for (unsigned first = 0; first < blockDim.x; first += WARP) run_warp(first);
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            if (states[thread] != WAITS_FOR_BLOCK) continue;
            states[thread] = READY;
            again = true;
        }
    }
}

static void set_shape(unsigned blocks, unsigned threads) {
    gridDim = {blocks, 1, 1};
    blockDim = {threads, 1, 1};
    threadIdx = blockIdx = {0, 0, 0};
}

extern "C" {
void __syncthreads() { pause_thread(WAITS_FOR_BLOCK); }
void wait_for_warp() { pause_thread(WAITS_FOR_WARP); }

// For a loop that strides over the whole grid, of which one thread can do all.
void run_as_one(Kernel kernel, void** arguments, unsigned, unsigned) {
    set_shape(1, 1);
    kernel(arguments);
}

// For threads that never meet.
void run_in_turn(Kernel kernel, void** arguments, unsigned blocks, unsigned threads) {
    set_shape(blocks, threads);
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) kernel(arguments);
}

// For threads that wait for each other, so that each needs a stack of its own.
void run_together(Kernel kernel, void** arguments, unsigned blocks, unsigned threads) {
    set_shape(blocks, threads);
    running = kernel;
    running_arguments = arguments;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) run_block();
}
}
