#include "algorithms/fit_step.h"
#include "algorithms/fold.h"
#include "algorithms/normal_equations.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {

struct ToSummary {
  FitState state;
  double* summary;

  BT_INLINE double* operator()(int64_t active) const { return summary + FitPlace(state, active).problem * kSummary; }
};

struct ToBlock {
  FitState state;
  int64_t segments, size;

  BT_INLINE double* operator()(int64_t block) const {
    return state.blocks + (FitPlace(state, block / segments).trial * segments + block % segments) * size;
  }
};

template <class G>
void linearize(G geometry, const LinearizeCall& call, const SegmentKind& kind, double* summaries, double* blocks,
               Host& host) {
  int64_t samples = divide_up(call.samples, call.curves * call.layout.segments * call.splits);
  int64_t grain = divide_up(1024, (samples + 4) * (kind.degree + 1) * (kind.degree + 1));
  auto run = [&]<int K>(DeCasteljau<G, K> algorithm) {
    NormalEquations<G, K> program{algorithm, call, kind, summaries, blocks};
    run_rows<Lanes<double>>(program, kind.count * call.splits * call.state.active, grain, host);
  };
  if constexpr (kStoredSize<G> > 0) {
    if (kind.degree == 3) return run(DeCasteljau<G, 3>(geometry, 3));
  }
  run(DeCasteljau<G, 0>(geometry, kind.degree));
}

void launch(const LinearizeCall& call, Host& host) {
  const FitLayout& layout = call.layout;
  int64_t active = call.state.active, pieces = layout.segments * call.splits, size = layout.block_size;
  auto allocate = [&](int64_t width) {
    return static_cast<double*>(host.allocate(active * pieces * width * sizeof(double)));
  };
  double *summaries = allocate(kSummary), *blocks = call.splits > 1 ? allocate(size) : nullptr;
  with_geometry(layout.geometry, layout.size, [&]<class G>(G geometry) {
    if constexpr (G::kHasFrames) {
      for (int64_t i = 0; i < call.kind_count; ++i) linearize(geometry, call, call.kinds[i], summaries, blocks, host);
    }
  });
  fold<double>(summaries, ToSummary{call.state, call.summary}, active, pieces, kSummary, kLongestLeg, host);
  if (!blocks) return;
  fold<double>(blocks, ToBlock{call.state, layout.segments, size}, active * layout.segments, call.splits, size, size,
               host);
}

void launch(const StepCall& call, Host& host) {
  const FitLayout& layout = call.layout;
  int64_t grain = divide_up(4096, layout.segments * layout.block_size);
  with_geometry(layout.geometry, layout.size, [&]<class G>(G geometry) {
    if constexpr (G::kHasFrames) run_rows<Lanes<double>>(FitStep<G>{geometry, call}, call.state.active, grain, host);
  });
}

}  // namespace bezier::BT_TARGET
