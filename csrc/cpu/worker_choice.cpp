#include "cpu/part_worker.h"
#include "launchers/dispatch.h"

namespace bezier::BT_TARGET {

template <class V>
WorkerKind<V> kind_for(const SplineCall& call, const Part& part) {
  WorkerKind<V> kind;
  with_geometry(part, [&]<class G>(G geometry) {
    with_series_order(call, [&]<int N>(Int<N>) { kind = SampleLauncher<G, V, N>::worker_kind(geometry, call); });
  });
  return kind;
}

template WorkerKind<Lanes<float>> kind_for(const SplineCall&, const Part&);
template WorkerKind<Lanes<double>> kind_for(const SplineCall&, const Part&);

}  // namespace bezier::BT_TARGET
