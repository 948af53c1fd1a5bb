// The operators that solve a fit's steps. They write to the state that their caller keeps.
#pragma once

#include "fit_tables.h"
#include "operators/arguments.h"

namespace bezier {

inline constexpr int64_t kMaxFitDimension = 64;

// Checks the arguments that both operators share.
struct FitArguments {
  Tensor points, chosen, sides;
  FitTables tables;
  FitState state;

  FitArguments(const Tensor& all_points, const Tensor& blocks, const Tensor& all_chosen, const Tensor& all_sides,
               const Tensor& windows, int64_t geometry, int64_t continuity, bool closed)
      : points(all_points), chosen(all_chosen), tables(checked_tables(points, windows, geometry, continuity, closed)) {
    const FitLayout& layout = tables.layout;
    int64_t curves = points.size(1), copies = points.size(2);
    sides = checked(all_sides, {curves, copies}, ScalarType::Bool, points, "sides");
    state = {curves * copies, chosen.numel()};
    STD_TORCH_CHECK(state.problems > 0, "There is nothing to fit.");
    state.chosen = checked_data<int64_t>(chosen, {state.active}, points, "chosen");
    state.sides = data_of<bool>(sides);
    state.points = writable(points, {2, curves, copies, layout.unknowns, layout.size}, "points");
    state.blocks = writable(blocks, {2, curves, copies, layout.segments, layout.block_size}, "blocks");
  }

  double* writable(const Tensor& tensor, const Shape& shape, const char* name) const {
    STD_TORCH_CHECK(tensor.is_contiguous(), name, " must be contiguous.");
    return mutable_data_of<double>(checked(tensor, shape, ScalarType::Double, points, name));
  }

  template <class Device>
  void run(const auto& call) const {
    if (state.active == 0) return;
    Device device(points);
    device.launch(call);
  }

 private:
  static FitTables checked_tables(const Tensor& points, Tensor windows, int64_t geometry, int64_t continuity,
                                  bool closed) {
    STD_TORCH_CHECK(points.dim() == 5, "points must have the shape (2, curves, copies, unknowns, coordinates).");
    int64_t size = points.size(4);
    STD_TORCH_CHECK(size - 1 <= kMaxFitDimension, "The kernel fits in at most ", kMaxFitDimension, " dimensions.");
    STD_TORCH_CHECK(windows.is_cpu() && windows.dim() == 2, "windows must be a table on the CPU.");
    const int64_t* table = checked_data<int64_t>(windows, {windows.size(0), 2}, windows, "windows");
    std::vector<SegmentWindow> listed(windows.size(0));
    for (size_t i = 0; i < listed.size(); ++i) listed[i] = {table[2 * i], table[2 * i + 1]};
    int number = checked_geometry(geometry, size, "fit");
    return FitTables(number, int(size), int(size - 1), points.size(3), listed, continuity, closed);
  }
};

// Assembles the Gauss-Newton equations at the trial points. LinearizeCall describes the arguments.
template <class Device>
void normal_equations(Tensor points, Tensor blocks, Tensor evaluation, Tensor chosen, Tensor sides, Tensor times,
                      Tensor weights, Tensor targets, Tensor starts, Tensor lengths, Tensor penalties, Tensor rule,
                      Tensor windows, int64_t geometry, int64_t continuity, bool closed, double huber_scale) {
  FitArguments fit(points, blocks, chosen, sides, windows, geometry, continuity, closed);
  const FitLayout& layout = fit.tables.layout;
  STD_TORCH_CHECK(rule.numel() > 0 && rule.numel() <= 1024, "rule must have from 1 to 512 nodes.");
  STD_TORCH_CHECK(times.numel() > 0, "There are no samples.");
  LinearizeCall call{layout, fit.state, fit.tables.kinds.data(), int64_t(fit.tables.kinds.size())};
  call.curves = points.size(1);
  call.copies = points.size(2);
  call.samples = times.numel();
  call.huber_scale = huber_scale;
  call.nodes = int(rule.numel() / 2);
  call.times = checked_data<double>(times, {call.samples}, points, "times");
  call.weights = checked_data<double>(weights, {call.samples}, points, "weights");
  call.targets = checked_data<double>(targets, {call.samples, call.copies, layout.size}, points, "targets");
  call.starts = checked_data<int64_t>(starts, {call.curves * layout.segments + 1}, points, "starts");
  call.lengths = checked_data<double>(lengths, {call.curves, layout.segments}, points, "lengths");
  call.penalties = checked_data<double>(penalties, {call.curves, layout.segments, kPenalties}, points, "penalties");
  call.rule = checked_data<double>(rule, {2, call.nodes}, points, "rule");
  call.evaluation = fit.writable(evaluation, {call.curves, call.copies, kEvaluation}, "evaluation");
  fit.run<Device>(call);
}

// Solves the damped equations, and makes new trial points. StepCall describes the arguments.
template <class Device>
void damped_step(Tensor points, Tensor blocks, Tensor report, Tensor chosen, Tensor sides, Tensor damping,
                 Tensor windows, int64_t geometry, int64_t continuity, bool closed, bool checks_rank,
                 int64_t fixed_first, int64_t fixed_last) {
  FitArguments fit(points, blocks, chosen, sides, windows, geometry, continuity, closed);
  StepCall call{fit.tables.layout, fit.state};
  call.damping = checked_data<double>(damping, {points.size(1), points.size(2)}, points, "damping");
  call.checks_rank = checks_rank;
  STD_TORCH_CHECK(fixed_first >= 0 && fixed_last >= 0 && fixed_first <= call.layout.unknowns - fixed_last,
                  "More points are fixed than there are.");
  call.fixed[0] = fixed_first, call.fixed[1] = fixed_last;
  call.report = fit.writable(report, {points.size(1), points.size(2), kStepReport}, "report");
  fit.run<Device>(call);
}

}  // namespace bezier
