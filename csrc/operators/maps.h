// The operators for the manifolds' own maps. Their arguments all have one shape.
#pragma once

#include "operators/space.h"

namespace bezier {

class MapArguments {
 public:
  MapArguments(Pass pass, const Tensor& x, const OptionalTensor& second, const OptionalTensor& third, int64_t kind,
               const Shape& space, const std::vector<double>& scales, const OptionalTensor& weights)
      : like_(x), space_(SpaceRecord(space), x, 0, scales, weights), batch_(shape_of(x)) {
    int inputs = 1 + bool(second) + bool(third);
    bool exists = kind >= 0 && kind < std::ssize(kMapShapes) && kMapShapes[kind].inputs == inputs;
    STD_TORCH_CHECK(exists, "There is no map ", kind, " of ", inputs, " arguments.");
    call_ = {.pass = pass, .kind = Map(kind), .shape = kMapShapes[kind], .is_double = is_double(x, "x")};
    call_.rows = x.numel() / space_.size;
    batch_.resize(batch_.size() - space_.dimensions);
    for (const OptionalTensor& argument : {OptionalTensor(x), second, third}) {
      if (argument) read(*argument, "An argument");
    }
  }

  const MapShape& shape() const { return call_.shape; }

  void read(const Tensor& points, const char* name) {
    held_.push_back(space_.checked_points(points, batch_, like_, name, call_.is_shared[call_.reads]));
    call_.in[call_.reads++] = held_.back().const_data_ptr();
  }

  void read_numbers(const Tensor& seeds) {
    held_.push_back(checked(seeds, batch_, like_.scalar_type(), like_, "A cotangent"));
    call_.seeds = held_.back().const_data_ptr();
  }

  // Runs the call, and returns those of its `count` outputs that are wanted. With `gives_numbers`, a tensor with a
  // number for each row follows them.
  template <class Device>
  std::vector<Tensor> run(int count, std::array<bool, 3> is_wanted, bool gives_numbers) {
    std::vector<Tensor> results;
    for (; call_.writes < count; ++call_.writes) {
      if (!is_wanted[call_.writes]) continue;
      call_.out[call_.writes] = results.emplace_back(new_result(like_, shape_of(like_))).mutable_data_ptr();
    }
    if (gives_numbers) call_.results = results.emplace_back(new_result(like_, batch_)).mutable_data_ptr();
    if (call_.rows == 0) return results;
    Device device(like_);
    for (const Group& group : space_.groups) {
      call_.group = group;
      device.launch(call_);
    }
    return results;
  }

 private:
  Tensor like_;
  Space space_;
  Shape batch_;
  MapCall call_;
  std::vector<Tensor> held_;
};

template <class Device>
std::vector<Tensor> map(Tensor x, OptionalTensor second, OptionalTensor third, OptionalTensor weights, Shape space,
                        std::vector<double> scales, int64_t kind) {
  MapArguments arguments(Pass::kValue, x, second, third, kind, space, scales, weights);
  return arguments.run<Device>(arguments.shape().outputs, {true, true, true}, arguments.shape().outputs == 0);
}

// Returns the gradients in the arguments that are wanted and then, on request, the squared distances.
template <class Device>
std::vector<Tensor> map_pullback(Tensor by_first, OptionalTensor by_second, Tensor x, OptionalTensor second,
                                 OptionalTensor third, OptionalTensor weights, Shape space, std::vector<double> scales,
                                 int64_t kind, int64_t wanted) {
  MapArguments arguments(Pass::kPullback, x, second, third, kind, space, scales, weights);
  STD_TORCH_CHECK(bool(by_second) == (arguments.shape().outputs == 2), "That map needs one cotangent for each result.");
  if (arguments.shape().outputs == 0) {
    arguments.read_numbers(by_first);
  } else {
    arguments.read(by_first, "A cotangent");
  }
  if (by_second) arguments.read(*by_second, "A cotangent");
  const WantedGradients gradients(wanted);
  STD_TORCH_CHECK(!gradients.with_distances || Map(kind) == Map::kDist2,
                  "Only the squared distance comes with its gradient.");
  return arguments.run<Device>(arguments.shape().inputs, gradients.in_argument, gradients.with_distances);
}

}  // namespace bezier
