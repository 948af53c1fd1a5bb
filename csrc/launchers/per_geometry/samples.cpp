// The kernels for points, velocities and accelerations, and for their gradients.
#include "launchers/per_geometry/launchers.h"

#ifdef BT_SCALAR
#include "cuda/curve_kernel.h"
#else
#include "cpu/splines/curve_worker.h"
#endif

namespace bezier::BT_TARGET {

BT_INSTANTIATE_FOR_BOTH_DTYPES(SampleLauncher, 0)
BT_INSTANTIATE_FOR_BOTH_DTYPES(SampleLauncher, 1)
BT_INSTANTIATE_FOR_BOTH_DTYPES(SampleLauncher, 2)

}  // namespace bezier::BT_TARGET
