// One list of the operators' implementations, for every device.
#pragma once

#include "operators/curves.h"
#include "operators/fits.h"
#include "operators/matrices.h"
#include "operators/sasaki.h"

namespace bezier {

template <class Device>
void implement_operators(torch::stable::detail::StableLibrary& library) {
  library.impl("curve", TORCH_BOX(&curve<Device>));
  library.impl("curve_pushforward", TORCH_BOX(&curve_pushforward<Device>));
  library.impl("curve_pullback", TORCH_BOX(&curve_pullback<Device>));
  library.impl("sasaki", TORCH_BOX(&sasaki<Device>));
  library.impl("sasaki_pushforward", TORCH_BOX(&sasaki_pushforward<Device>));
  library.impl("sasaki_pullback", TORCH_BOX(&sasaki_pullback<Device>));
  library.impl("sasaki_shoot", TORCH_BOX(&sasaki_shoot<Device>));
  library.impl("nearest_quaternion", TORCH_BOX(&nearest_quaternion<Device>));
  library.impl("symmetric_eigen", TORCH_BOX(&symmetric_eigen<Device>));
  library.impl("linearize_fit", TORCH_BOX(&linearize_fit<Device>));
  library.impl("step_fit", TORCH_BOX(&step_fit<Device>));
}

}  // namespace bezier
