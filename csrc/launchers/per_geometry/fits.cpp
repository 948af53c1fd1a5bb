#include "algorithms/fit_step.h"
#include "algorithms/normal_equations.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class G>
void FitLauncher<G>::linearize(G geometry, const LinearizeCall& call, const SegmentKind& kind, double* evaluations,
                               double* blocks, Host& host) {
  if constexpr (G::kHasFrames) {
    int64_t samples = divide_up(call.samples, call.curves * call.layout.segments * call.splits);
    int64_t grain = divide_up(1024, (samples + 4) * (kind.degree + 1) * (kind.degree + 1));
    auto run = [&]<int K>(DeCasteljau<G, K> algorithm) {
      NormalEquations<G, K> program{algorithm, call, kind, evaluations, blocks};
      run_rows<Lanes<double>>(program, kind.count * call.splits * call.state.active, grain, host);
    };
    if constexpr (kStoredSize<G> > 0) {
      if (kind.degree == 3) return run(DeCasteljau<G, 3>(geometry, 3));
    }
    run(DeCasteljau<G, 0>(geometry, kind.degree));
  }
}

template <class G>
void FitLauncher<G>::step(G geometry, const StepCall& call, Host& host) {
  if constexpr (G::kHasFrames) {
    int64_t grain = divide_up(4096, call.layout.segments * call.layout.block_size);
    run_rows<Lanes<double>>(FitStep<G>{geometry, call}, call.state.active, grain, host);
  }
}

BT_INSTANTIATE(FitLauncher)

}  // namespace bezier::BT_TARGET
