// CuPy's complex numbers need only these of Thrust, whose own header needs CUDA's.
#define THRUST_NS_QUALIFIER ::thrust
#define THRUST_NAMESPACE_BEGIN namespace thrust {
#define THRUST_NAMESPACE_END }
