// Series of order 3 serve only the gradient of an acceleration in its time, which few programs ask for.
#include "launchers/per_geometry/launchers.h"

#ifdef BT_SCALAR
#include "cuda/curve_kernel.h"
#else
#include "cpu/splines/curve_worker.h"
#endif

namespace bezier::BT_TARGET {

BT_INSTANTIATE_FOR_BOTH_DTYPES(SampleLauncher, 3)

}  // namespace bezier::BT_TARGET
