// The operators' schemas, and their CPU implementations.
#include "cpu/heap_host.h"
#include "instruction_sets.h"
#include "operators/all.h"

namespace bezier {
namespace {

class Cpu final : public HeapHost {
 public:
  explicit Cpu(const Tensor&) {}

  void parallel_for(int64_t count, Task task, void* context) override {
    // An exception cannot cross torch's C interface with its message, so it is stored and thrown again here.
    std::exception_ptr failure;
    std::once_flag first;
    torch::stable::parallel_for(0, count, 1, [&](int64_t begin, int64_t end) {
      try {
        task(begin, end, context);
      } catch (...) {
        std::call_once(first, [&] { failure = std::current_exception(); });
      }
    });
    if (failure) std::rethrow_exception(failure);
  }

  void launch(const auto& call) { instruction_set().launch(call, *this); }
};

}  // namespace

// No argument is a string, since torch's stable ABI leaks each one that it passes.
#define BT_SPLINE "Tensor points, Tensor times, Tensor? index, Tensor? knots, Tensor? origin, int[] space, int[] layout"
#define BT_MAP "Tensor x, Tensor? second, Tensor? third, Tensor? weights, int[] space, float[] scales, int kind"
#define BT_FIT "Tensor windows, int geometry, int continuity, bool closed"
#define BT_SASAKI "Tensor positions, Tensor velocities, Tensor lengths, int geometry, int steps"

STABLE_TORCH_LIBRARY(bezier_torch, library) {
  library.def("spline(" BT_SPLINE ", int wanted) -> Tensor[]");
  library.def("spline_pushforward(Tensor? point_tangents, Tensor? time_tangents, " BT_SPLINE ") -> Tensor");
  library.def("spline_pullback(Tensor? by_points, Tensor? by_velocities, Tensor? by_accelerations, " BT_SPLINE
              ", bool in_time) -> Tensor");
  library.def("spline_dist2(Tensor targets, Tensor? weights, " BT_SPLINE ", float[] scales) -> Tensor");
  library.def("spline_dist2_pullback(Tensor cotangents, Tensor targets, Tensor? weights, " BT_SPLINE
              ", float[] scales, bool in_time) -> Tensor");
  library.def("map(" BT_MAP ") -> Tensor[]");
  library.def("map_pullback(Tensor by_first, Tensor? by_second, " BT_MAP ", int wanted) -> Tensor[]");
  library.def("sasaki(" BT_SASAKI ") -> (Tensor, Tensor)");
  library.def(
      "sasaki_pushforward(Tensor position_tangents, Tensor velocity_tangents, Tensor length_tangents, " BT_SASAKI
      ") -> (Tensor, Tensor)");
  library.def("sasaki_pullback(Tensor position_cotangents, Tensor velocity_cotangents, " BT_SASAKI
              ") -> (Tensor, Tensor, Tensor)");
  library.def(
      "sasaki_shoot(Tensor positions, Tensor targets, Tensor guesses, Tensor scheme, int geometry, float stretch, "
      "float stretch_tolerance, float tolerance) -> (Tensor, Tensor)");
  library.def("nearest_quaternion(Tensor matrices) -> Tensor");
  library.def("symmetric_eigen(Tensor matrices) -> Tensor");
  library.def("symmetric_function(Tensor matrices, bool is_logarithm) -> Tensor");
  library.def(
      "normal_equations(Tensor(a!) points, Tensor(b!) blocks, Tensor(c!) evaluation, Tensor chosen, Tensor sides, "
      "Tensor "
      "times, Tensor weights, Tensor targets, Tensor starts, Tensor lengths, Tensor penalties, Tensor rule, " BT_FIT
      ", float huber_scale) -> ()");
  library.def(
      "damped_step(Tensor(a!) points, Tensor(b!) blocks, Tensor(c!) report, Tensor chosen, Tensor sides, Tensor "
      "damping, " BT_FIT ", bool checks_rank, int fixed_first, int fixed_last) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(bezier_torch, CPU, library) { implement_operators<Cpu>(library); }

}  // namespace bezier
