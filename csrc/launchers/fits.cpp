#include "algorithms/fit_state.h"
#include "algorithms/tree_reduce.h"
#include "launchers/dispatch.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

// These two tell `tree_reduce` where the sums over a problem's pieces belong.
struct ToEvaluation {
  FitState state;
  double* evaluation;

  BT_INLINE double* operator()(int64_t active) const {
    return evaluation + FitPlace(state, active).problem * kEvaluation;
  }
};

struct ToBlock {
  FitState state;
  int64_t segments, size;

  BT_INLINE double* operator()(int64_t block) const {
    return state.blocks + (FitPlace(state, block / segments).trial * segments + block % segments) * size;
  }
};

// Returns into how many pieces each segment's samples are cut, so that a few long segments give work to all lanes or
// threads.
static int64_t splits_for(const LinearizeCall& call) {
  int64_t segments = call.curves * call.layout.segments, least_samples = kIsCuda ? 4 : 32;
  int64_t enough = kIsCuda ? lesser(int64_t(1) << 17, (int64_t(1) << 23) / call.layout.block_size) : 256;
  return greater(lesser(call.samples / (segments * least_samples), enough / (segments * call.copies)), int64_t(1));
}

// Returns the call with its layout's tables on the device.
template <class Call>
static Call with_tables(Call call, Host& host) {
  call.layout.place(upload(call.layout.windows, call.layout.entries, host));
  return call;
}

void launch(const LinearizeCall& given, Host& host) {
  LinearizeCall call = with_tables(given, host);
  call.splits = splits_for(call);
  const FitLayout& layout = call.layout;
  int64_t active = call.state.active, pieces = layout.segments * call.splits, size = layout.block_size;
  auto allocate = [&](int64_t width) {
    return static_cast<double*>(host.allocate(active * pieces * width * sizeof(double)));
  };
  double *evaluations = allocate(kEvaluation), *blocks = call.splits > 1 ? allocate(size) : nullptr;
  with_geometry(layout.geometry, layout.size, [&]<class G>(G geometry) {
    for (int64_t i = 0; i < call.kind_count; ++i) {
      FitLauncher<G>::linearize(geometry, call, call.kinds[i], evaluations, blocks, host);
    }
  });
  tree_reduce<double>(evaluations, ToEvaluation{call.state, call.evaluation}, active, pieces, kEvaluation, kLongestLeg,
                      host);
  if (!blocks) return;
  tree_reduce<double>(blocks, ToBlock{call.state, layout.segments, size}, active * layout.segments, call.splits, size,
                      size, host);
}

void launch(const StepCall& given, Host& host) {
  const StepCall call = with_tables(given, host);
  with_geometry(call.layout.geometry, call.layout.size,
                [&]<class G>(G geometry) { FitLauncher<G>::step(geometry, call, host); });
}

}  // namespace bezier::BT_TARGET
