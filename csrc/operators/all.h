// One list of the operators' implementations, for every device.
#pragma once

#include "operators/curves.h"
#include "operators/sasaki.h"
#include "operators/solvers.h"

namespace bezier {

template <class Device>
void implement_operators(torch::stable::detail::StableLibrary& library) {
  library.impl("curve", TORCH_BOX(&curve<Device>));
  library.impl("curve_pushforward", TORCH_BOX(&curve_pushforward<Device>));
  library.impl("curve_pullback", TORCH_BOX(&curve_pullback<Device>));
  library.impl("sasaki", TORCH_BOX(&sasaki<Device>));
  library.impl("sasaki_pushforward", TORCH_BOX(&sasaki_pushforward<Device>));
  library.impl("sasaki_pullback", TORCH_BOX(&sasaki_pullback<Device>));
  library.impl("sasaki_logarithm", TORCH_BOX(&sasaki_logarithm<Device>));
  library.impl("nearest_quaternion", TORCH_BOX(&nearest_quaternion<Device>));
  library.impl("symmetric_eigen", TORCH_BOX(&symmetric_eigen<Device>));
  library.impl("least_squares", TORCH_BOX(&least_squares<Device>));
}

}  // namespace bezier
