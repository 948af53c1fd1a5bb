// One list of the operators' implementations, for every device.
#pragma once

#include "operators/fits.h"
#include "operators/maps.h"
#include "operators/matrices.h"
#include "operators/sasaki.h"
#include "operators/splines.h"

namespace bezier {

template <class Device>
void implement_operators(torch::stable::detail::StableLibrary& library) {
  library.impl("spline", TORCH_BOX(&spline<Device>));
  library.impl("spline_pushforward", TORCH_BOX(&spline_pushforward<Device>));
  library.impl("spline_pullback", TORCH_BOX(&spline_pullback<Device>));
  library.impl("spline_dist2", TORCH_BOX(&spline_dist2<Device>));
  library.impl("spline_dist2_pullback", TORCH_BOX(&spline_dist2_pullback<Device>));
  library.impl("map", TORCH_BOX(&map<Device>));
  library.impl("map_pullback", TORCH_BOX(&map_pullback<Device>));
  library.impl("sasaki", TORCH_BOX(&sasaki<Device>));
  library.impl("sasaki_pushforward", TORCH_BOX(&sasaki_pushforward<Device>));
  library.impl("sasaki_pullback", TORCH_BOX(&sasaki_pullback<Device>));
  library.impl("sasaki_shoot", TORCH_BOX(&sasaki_shoot<Device>));
  library.impl("nearest_quaternion", TORCH_BOX(&nearest_quaternion<Device>));
  library.impl("symmetric_eigen", TORCH_BOX(&symmetric_eigen<Device>));
  library.impl("symmetric_function", TORCH_BOX(&symmetric_function<Device>));
  library.impl("normal_equations", TORCH_BOX(&normal_equations<Device>));
  library.impl("damped_step", TORCH_BOX(&damped_step<Device>));
}

}  // namespace bezier
