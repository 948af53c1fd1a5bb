// The launchers that are compiled separately for each geometry G, and for each lane type V. This header only declares
// them, so that the code that chooses among them compiles no kernel.
//
// Each source file in this folder defines one launcher. CMakeLists.txt includes the file in a translation unit for each
// geometry, where BT_INSTANTIATE(Launcher, arguments...) instantiates Launcher<G, arguments...> for all its versions.
#pragma once

#include "calls.h"
#include "math/lanes.h"

#ifndef BT_SCALAR
#include "cpu/shared_instances.h"
#endif

namespace bezier::BT_TARGET {

#define BT_INSTANTIATE_FOR_BOTH_DTYPES(Launcher, ...)               \
  BT_INSTANTIATE(Launcher, Lanes<float> __VA_OPT__(, ) __VA_ARGS__) \
  BT_INSTANTIATE(Launcher, Lanes<double> __VA_OPT__(, ) __VA_ARGS__)

struct PolygonArrays;
template <class V>
class MapRunner;

// Makes all control points of one part from the independent ones, and pulls their gradients back.
template <class G, class V>
struct PolygonLauncher {
  static void make(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host);
  static void pull_back(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host);
};

template <class G, class V>
struct PolygonDerivativeLauncher {
  // Makes all control points together with their tangents.
  static void push_forward(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays,
                           Host& host);
  // Finds the control points that follow each C2 joint, or pulls their gradients back.
  static void continue_c2_joints(G geometry, const SplineCall& call, const PolygonArrays& arrays, bool is_adjoint,
                                 Host& host);
};

// Gives the runner the program that computes the call's map, or its pullback, on one part.
template <class G, class V>
struct MapLauncher {
  static void add(G geometry, const MapCall& call, int part, MapRunner<V>& runner);
};

// Gives the runner a program that finds the pullback of any map on a tape.
template <class G, class V>
struct TapedMapLauncher {
  static void add(G geometry, int part, MapRunner<V>& runner);
};

template <class G, class V>
struct SasakiLauncher {
  static void run(G geometry, const SasakiCall& call, Host& host);
};

template <class G, class V>
struct SasakiDerivativeLauncher {
  static void run(G geometry, const SasakiCall& call, Host& host);
};

template <class G>
struct ShootingLauncher {
  static void run(G geometry, const ShootCall& call, Host& host);
};

template <class G>
struct FitLauncher {
  // Writes the evaluation of each piece of the segments of one kind, and its block of the normal equations.
  static void linearize(G geometry, const LinearizeCall& call, const SegmentKind& kind, double* evaluations,
                        double* blocks, Host& host);
  static void step(G geometry, const StepCall& call, Host& host);
};

}  // namespace bezier::BT_TARGET
