// A MapRunner<V> is given a program for each part of a MapCall, by add(part, program), and then told to finish().
#pragma once

#ifdef BT_SCALAR
#include "cuda/maps.h"
#else
#include "cpu/maps.h"
#endif

namespace bezier::BT_TARGET {

// In a file of its own, which is compiled with less effort.
void add_taped(MapRunner<Lanes<float>>& runner, int number, const Part& part);
void add_taped(MapRunner<Lanes<double>>& runner, int number, const Part& part);

}  // namespace bezier::BT_TARGET
