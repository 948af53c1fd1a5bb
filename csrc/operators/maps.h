// The operators for the manifolds' own maps. Their arguments all have one shape.
#pragma once

#include "operators/space.h"

namespace bezier {

class MapArguments {
 public:
  MapArguments(Pass pass, const Tensor& x, const Maybe& second, const Maybe& third, int64_t kind, const Shape& space,
               const std::vector<double>& scales, const Maybe& weights)
      : like_(x), space_(space, x, 0, scales, weights), batch_(shape_of(x)) {
    int inputs = 1 + bool(second) + bool(third);
    bool exists = kind >= 0 && kind < std::ssize(kMapShapes) && kMapShapes[kind].inputs == inputs;
    STD_TORCH_CHECK(exists, "There is no map ", kind, " of ", inputs, " arguments.");
    call_ = {pass, Map(kind), kMapShapes[kind], is_double(x, "x")};
    call_.rows = x.numel() / space_.size;
    batch_.resize(batch_.size() - space_.dimensions);
    for (const Maybe& argument : {Maybe(x), second, third}) {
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

  // Makes one of the `count` outputs for each bit of `wanted`, and after those a number for each row if asked to.
  template <class Device>
  std::vector<Tensor> run(int count, int64_t wanted, bool gives_numbers) {
    std::vector<Tensor> results;
    for (; call_.writes < count; ++call_.writes) {
      if (!(wanted >> call_.writes & 1)) continue;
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
std::vector<Tensor> map(Tensor x, Maybe second, Maybe third, Maybe weights, Shape space, std::vector<double> scales,
                        int64_t kind) {
  MapArguments arguments(Pass::kValue, x, second, third, kind, space, scales, weights);
  return arguments.run<Device>(arguments.shape().outputs, -1, arguments.shape().outputs == 0);
}

// The gradients in those arguments whose bits are set in `wanted`. The fourth bit asks for squared distances as well.
template <class Device>
std::vector<Tensor> map_pullback(Tensor by_first, Maybe by_second, Tensor x, Maybe second, Maybe third, Maybe weights,
                                 Shape space, std::vector<double> scales, int64_t kind, int64_t wanted) {
  MapArguments arguments(Pass::kPullback, x, second, third, kind, space, scales, weights);
  STD_TORCH_CHECK(bool(by_second) == (arguments.shape().outputs == 2), "That map needs one cotangent for each result.");
  arguments.shape().outputs == 0 ? arguments.read_numbers(by_first) : arguments.read(by_first, "A cotangent");
  if (by_second) arguments.read(*by_second, "A cotangent");
  bool gives_distances = wanted & 8;
  STD_TORCH_CHECK(!gives_distances || Map(kind) == Map::kDist2, "Only the squared distance comes with its gradient.");
  return arguments.run<Device>(arguments.shape().inputs, wanted, gives_distances);
}

}  // namespace bezier
