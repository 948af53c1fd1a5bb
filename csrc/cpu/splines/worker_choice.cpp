#include "cpu/splines/part_worker.h"
#include "launchers/dispatch.h"

namespace bezier::BT_TARGET {

template <class V>
WorkerFactory<V> choose_worker(const SplineCall& call, const Part& part) {
  WorkerFactory<V> factory;
  with_geometry(part, [&]<class G>(G geometry) {
    with_series_order(call, [&]<int N>(Int<N>) { factory = SampleLauncher<G, V, N>::worker_factory(geometry, call); });
  });
  return factory;
}

template WorkerFactory<Lanes<float>> choose_worker(const SplineCall&, const Part&);
template WorkerFactory<Lanes<double>> choose_worker(const SplineCall&, const Part&);

}  // namespace bezier::BT_TARGET
