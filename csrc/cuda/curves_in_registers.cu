// In a file of its own, since only nvcc's full effort keeps the triangles out of local memory.
#include "cuda/curve_kernel.h"

namespace bezier::BT_TARGET {

bool run_in_registers(const SplineCall& call, int part, const PolygonArrays& arrays, const SampleOrder& order,
                      Host& host) {
  bool serves = false;
  with_geometry(call.group.parts[part], [&]<class G>(G geometry) {
    if constexpr (kInnerSize<G> > 0) {
      auto run = [&]<int K>(Int<K>) {
        using V = Lanes<float>;
        auto kernel = call.pass == Pass::kPullback ? run_kernel<G, V, 0, K, true> : run_kernel<G, V, 0, K, false>;
        kernel(geometry, call, part, arrays, order, host);
      };
      serves = !call.is_double && call.polygons.degree <= 5;
      if (serves) call.polygons.degree <= 3 ? run(Int<3>()) : run(Int<5>());
    }
  });
  return serves;
}

}  // namespace bezier::BT_TARGET
