// All that CuPy's complex numbers need of Thrust, whose own headers g++ cannot read as CUDA.
#pragma once
#define THRUST_NAMESPACE_BEGIN namespace thrust {
#define THRUST_NAMESPACE_END }
#define THRUST_NS_QUALIFIER ::thrust
