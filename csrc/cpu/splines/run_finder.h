// Finds the segments of up to kSize consecutive samples, and gathers the samples of one segment into runs. A run's
// samples share their control points, which then need to be loaded only once.
#pragma once

#include "algorithms/splines/locate.h"
#include "cpu/transpose.h"

namespace bezier::BT_TARGET {

template <class T>
class RunFinder {
 public:
  static constexpr int kSize = 1024;

  struct Run {
    int64_t curve, segment;
    const int64_t* samples;  // their numbers, or null if they are consecutive from `first`
    int64_t first;
    int count;
    T rate;          // how fast the time within the segment advances
    const T* times;  // within the segment
  };

  // The samples that are in no run. Each of them needs its own control points.
  struct IsolatedSamples {
    int count;
    int64_t samples[kSize], curves[kSize], segments[kSize];
    T times[kSize], rates[kSize];

    BT_INLINE void swap(int i, int j) {
      for (int64_t* array : {samples, curves, segments}) std::swap(array[i], array[j]);
      for (T* array : {times, rates}) std::swap(array[i], array[j]);
    }
  };

  Run runs[kSize];
  int run_count;
  IsolatedSamples isolated;

  // A run must have at least `shortest` samples to be worth its set-up.
  explicit RunFinder(int shortest) : shortest_(shortest) {}

  // Sorts the `count` samples from `position` on into runs and isolated samples. `order` lists the sample at each
  // position, or is null.
  void find(const SplineCall& call, const int64_t* order, int64_t position, int count) {
    order_ = order ? order + position : nullptr;
    first_ = position;
    run_count = isolated.count = 0;
    switch (call.times.type) {
      case TimeType::kFloat:
        find_runs<float>(call, count);
        break;
      case TimeType::kDouble:
        find_runs<double>(call, count);
        break;
      case TimeType::kInteger:
        find_runs<int64_t>(call, count);
    }
    if (isolated.count > shortest_ && (call.polygons.segments > 1 || call.times.index)) sort(call.polygons.segments);
  }

 private:
  BT_INLINE int64_t sample(int i) const { return order_ ? order_[i] : first_ + i; }

  template <class Time>
  BT_OUTLINE void find_runs(const SplineCall& call, int count) {
    const Times given = call.times;
    const Polygons polygons = call.polygons;
    const Time* values = static_cast<const Time*>(given.values);
    const int64_t* __restrict order = order_;
    // The times of one open segment without knots need no conversion.
    bool has_local_times = !given.knots && polygons.segments == 1 && !polygons.is_closed;
    Sample at(given, sample(0));
    if (has_local_times && !given.index && given.per_curve < shortest_) return isolate_all(given, values, at, count);
    for (int begin = 0, end; begin < count; begin = end) {
      if (given.index) {
        at = Sample(given, sample(begin));
        for (end = begin + 1; end < count && given.index[sample(end)] == at.curve;) ++end;
      } else {
        if (begin > 0) {
          ++at.curve;
          at.column = 0;
        }
        end = int(lesser(int64_t(count), begin + given.per_curve - at.column));
      }
      const Time* from = values + at.offset(given);
      auto read = [&](auto* __restrict to, auto convert) BT_INLINE_LAMBDA {
        if (order || given.stride != 1 || end - begin < 4) {
          BT_KEEP_LOOP
          for (int i = begin; i < end; ++i)
            to[i] = convert(from[(order ? order[i] - order[begin] : i - begin) * given.stride]);
        } else {
          for (int i = 0; i < end - begin; ++i) to[begin + i] = convert(from[i]);
        }
      };
      if (has_local_times && end - begin >= shortest_) {
        read(times_, [](Time time) { return T(time); });
        add_run(at.curve, 0, begin, end, 1);
        continue;
      }
      const Clock clock(given, polygons, at.curve);
      read(since_, [&](Time time) { return clock.elapsed(time); });
      for (int i = begin; i < end && clock.is_closed(); ++i) since_[i] = clock.wrapped(since_[i]);
      find_runs_of_curve(clock, at.curve, begin, end);
    }
  }

  // Marks all samples as isolated. This serves single segments with only a few times each.
  BT_INLINE void isolate_all(const Times& given, const auto* values, Sample at, int count) {
    const int64_t first = first_;
    for (int i = 0; i < count; ++i) {
      isolated.samples[i] = first + i;
      isolated.segments[i] = 0;
      isolated.rates[i] = 1;
    }
    for (int i = 0; i < count; ++i) {
      isolated.curves[i] = at.curve;
      isolated.times[i] = T(values[at.offset(given)]);
      if (++at.column == given.per_curve) {
        ++at.curve;
        at.column = 0;
      }
    }
    isolated.count = count;
  }

  BT_INLINE void add_run(int64_t curve, int64_t segment, int begin, int end, T rate) {
    runs[run_count++] = {.curve = curve,
                         .segment = segment,
                         .samples = order_ ? order_ + begin : nullptr,
                         .first = first_ + begin,
                         .count = end - begin,
                         .rate = rate,
                         .times = times_ + begin};
  }

  BT_INLINE void find_runs_of_curve(const Clock& clock, int64_t curve, int begin, int end) {
    // Looking for runs in unsorted times mispredicts branches, so each failure doubles the samples that are skipped.
    for (int stop, skip = shortest_; end - begin >= shortest_; begin = stop) {
      const SegmentInterval interval = clock.find(since_[begin]);
      stop = end_of_run(interval, begin, end);
      if (stop - begin < shortest_) {
        stop = lesser(begin + skip, end);
        skip *= 2;
        add_isolated(clock, curve, begin, stop);
        continue;
      }
      double rate = 1 / interval.length;
      // A product is as good as the quotient once it is rounded to float32.
      if (Lanes<T>::kSingle || rate == 1) {
        for (int i = begin; i < stop; ++i) times_[i] = T((since_[i] - interval.start) * rate);
      } else {
        for (int i = begin; i < stop; ++i) times_[i] = T(interval.local(since_[i]));
      }
      add_run(curve, interval.segment, begin, stop, T(rate));
      skip = shortest_;
    }
    add_isolated(clock, curve, begin, end);
  }

  BT_INLINE int end_of_run(const SegmentInterval& interval, int begin, int end) const {
    using Wide = Lanes<double>;
    int stop = begin + 1;
    for (; stop + Wide::kWidth <= end; stop += Wide::kWidth) {
      Wide since = load_vector(since_ + stop);
      if (any((since < interval.low) | (since >= interval.high))) break;
    }
    while (stop < end && !(since_[stop] < interval.low || since_[stop] >= interval.high)) ++stop;
    return stop;
  }

  BT_INLINE void add_isolated(const Clock& clock, int64_t curve, int begin, int end) {
    const int shift = isolated.count - begin;
    auto add = [&](int i, int64_t segment, double time, double rate) BT_INLINE_LAMBDA {
      isolated.curves[shift + i] = curve;
      isolated.segments[shift + i] = segment;
      isolated.times[shift + i] = T(time);
      isolated.rates[shift + i] = T(rate);
    };
    for (int i = begin; i < end; ++i) isolated.samples[shift + i] = sample(i);
    if (clock.has_knots()) {
      for (int i = begin; i < end; ++i) {
        const SegmentInterval interval = clock.find(since_[i]);
        add(i, interval.segment, interval.local(since_[i]), 1 / interval.length);
      }
    } else {
      for (int i = begin; i < end; ++i) {
        int segment = clock.whole_part(since_[i]);
        add(i, segment, since_[i] - segment, 1);
      }
    }
    isolated.count += end - begin;
  }

  // Where the isolated samples fall in few segments, this makes runs of them by a counting sort.
  BT_OUTLINE void sort(int64_t segments) {
    const int count = isolated.count;
    auto key = [&](int i) { return isolated.curves[i] * segments + isolated.segments[i]; };
    int64_t least = key(0), most = least, limit = count / (2 * shortest_ - 1);
    for (int i = 1; i < count && most - least < limit; ++i) {
      least = lesser(least, key(i));
      most = greater(most, key(i));
    }
    if (most - least >= limit) return;

    int keys = int(most - least + 1), ends[kSize], last[kSize];
    for (int i = 0; i < keys; ++i) ends[i] = 0;
    for (int i = 0; i < count; ++i) ++ends[key(i) - least], last[key(i) - least] = i;
    for (int i = 0, taken = 0; i < keys; ++i) {
      int size = std::exchange(ends[i], taken);
      if (size == 0) continue;
      int one = last[i];
      runs[run_count++] = {.curve = isolated.curves[one],
                           .segment = isolated.segments[one],
                           .samples = sorted_ + taken,
                           .count = size,
                           .rate = isolated.rates[one],
                           .times = sorted_times_ + taken};
      taken += size;
    }
    for (int i = 0; i < count; ++i) {
      int place = ends[key(i) - least]++;
      sorted_[place] = isolated.samples[i];
      sorted_times_[place] = isolated.times[i];
    }
    isolated.count = 0;
  }

  const int shortest_;
  const int64_t* order_;
  int64_t first_;
  double since_[kSize];
  T times_[kSize], sorted_times_[kSize];
  int64_t sorted_[kSize];
};

}  // namespace bezier::BT_TARGET
