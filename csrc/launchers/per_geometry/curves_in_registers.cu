// These kernels are compiled apart from the others, since only nvcc's full effort keeps them out of local memory.
#include "cuda/curve_kernel.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class G>
void RegisterLauncher<G>::run(G geometry, const SplineCall& call, int part, const PolygonArrays& arrays,
                              const SampleOrder& order, Host& host) {
  if constexpr (kInnerSize<G> > 0) {
    auto run_up_to = [&]<int K>(Int<K>) {
      using V = Lanes<float>;
      auto kernel = call.pass == Pass::kPullback ? run_kernel<G, V, 0, K, true> : run_kernel<G, V, 0, K, false>;
      kernel(geometry, call, part, arrays, order, host);
    };
    call.polygons.degree <= 3 ? run_up_to(Int<3>()) : run_up_to(Int<5>());
  }
}

BT_INSTANTIATE(RegisterLauncher)

}  // namespace bezier::BT_TARGET
