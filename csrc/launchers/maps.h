// The CPU's or CUDA's MapRunner<V>. It is given a program for each part of a MapCall by add(part, program), and has run
// them all once finish() returns.
#pragma once

#ifdef BT_SCALAR
#include "cuda/maps.h"
#else
#include "cpu/maps.h"
#endif
