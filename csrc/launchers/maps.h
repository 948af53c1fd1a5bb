// A MapRunner<V> is given a program for each part of a MapCall, by add(part, program), and then told to finish().
#pragma once

#ifdef BT_SCALAR
#include "cuda/maps.h"
#else
#include "cpu/maps.h"
#endif
