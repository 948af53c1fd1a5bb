// The curve kernels for any degree, on series of the order BT_ORDER.
#include "cuda/curve_kernel.h"

namespace bezier::BT_TARGET {

template <int N>
void run_part(const SplineCall& call, int part, const PolygonArrays& arrays, const SampleOrder& order, Host& host) {
  if (N == 0 && run_in_registers(call, part, arrays, order, host)) return;
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(call.group.parts[part], [&]<class G>(G geometry) {
      run_kernel<G, V, N, 0, false>(geometry, call, part, arrays, order, host);
    });
  });
}

template void run_part<BT_ORDER>(const SplineCall&, int, const PolygonArrays&, const SampleOrder&, Host&);

}  // namespace bezier::BT_TARGET
