// Places some consecutive samples in their segments, and gathers those of one segment into runs.
#pragma once

#include "algorithms/locate.h"
#include "cpu/transpose.h"

namespace bezier::BT_TARGET {

template <class T>
class Window {
 public:
  static constexpr int kSize = 1024;

  struct Run {
    int64_t curve, segment;
    const int64_t* samples;  // or null if they are consecutive from `first`
    int64_t first;
    int count;
    T rate;          // of the segment's own time
    const T* times;  // within the segment
  };

  // The samples that are in no run.
  struct Strays {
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
  Strays strays;

  // Runs below the length `shortest` are not worth a sheet.
  explicit Window(int shortest) : shortest_(shortest) {}

  // `order` lists the sample at each position, or is null.
  void fill(const SplineCall& call, const int64_t* order, int64_t position, int count) {
    order_ = order ? order + position : nullptr;
    first_ = position;
    run_count = strays.count = 0;
    switch (call.times.type) {
      case TimeType::kFloat:
        cut<float>(call, count);
        break;
      case TimeType::kDouble:
        cut<double>(call, count);
        break;
      case TimeType::kInteger:
        cut<int64_t>(call, count);
    }
    if (strays.count > shortest_ && (call.polygons.segments > 1 || call.times.index)) sort(call.polygons.segments);
  }

 private:
  BT_INLINE int64_t sample(int i) const { return order_ ? order_[i] : first_ + i; }

  template <class Time>
  BT_OUTLINE void cut(const SplineCall& call, int count) {
    const Times given = call.times;
    const Polygons polygons = call.polygons;
    const Time* values = static_cast<const Time*>(given.values);
    const int64_t* __restrict order = order_;
    bool is_bare = !given.knots && polygons.segments == 1 && !polygons.is_closed;
    Sample at(given, sample(0));
    if (is_bare && !given.index && given.per_curve < shortest_) return take_all(given, values, at, count);
    for (int begin = 0, end; begin < count; begin = end) {
      if (given.index) {
        at = Sample(given, sample(begin));
        for (end = begin + 1; end < count && given.index[sample(end)] == at.curve;) ++end;
      } else {
        if (begin > 0) ++at.curve, at.column = 0;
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
      if (is_bare && end - begin >= shortest_) {
        read(times_, [](Time time) { return T(time); });
        add_run(at.curve, 0, begin, end, 1);
        continue;
      }
      const Clock clock(given, polygons, at.curve);
      read(since_, [&](Time time) { return clock.elapsed(time); });
      for (int i = begin; i < end && clock.is_closed(); ++i) since_[i] = clock.wrapped(since_[i]);
      cut_curve(clock, at.curve, begin, end);
    }
  }

  // Single segments with a few times each.
  BT_INLINE void take_all(const Times& given, const auto* values, Sample at, int count) {
    const int64_t first = first_;
    for (int i = 0; i < count; ++i) strays.samples[i] = first + i, strays.segments[i] = 0, strays.rates[i] = 1;
    for (int i = 0; i < count; ++i) {
      strays.curves[i] = at.curve, strays.times[i] = T(values[at.offset(given)]);
      if (++at.column == given.per_curve) ++at.curve, at.column = 0;
    }
    strays.count = count;
  }

  BT_INLINE void add_run(int64_t curve, int64_t segment, int begin, int end, T rate) {
    runs[run_count++] = {curve, segment,       order_ ? order_ + begin : nullptr, first_ + begin, end - begin,
                         rate,  times_ + begin};
  }

  BT_INLINE void cut_curve(const Clock& clock, int64_t curve, int begin, int end) {
    // Looking for runs in unsorted times mispredicts branches, so each failure makes it wait for longer.
    for (int stop, wait = shortest_; end - begin >= shortest_; begin = stop) {
      const Stretch stretch = clock.find(since_[begin]);
      stop = end_of_run(stretch, begin, end);
      if (stop - begin < shortest_) {
        stop = lesser(begin + wait, end), wait *= 2;
        add_strays(clock, curve, begin, stop);
        continue;
      }
      double rate = 1 / stretch.length;
      // A product is as good as the quotient once it is rounded to float32.
      if (Lanes<T>::kSingle || rate == 1) {
        for (int i = begin; i < stop; ++i) times_[i] = T((since_[i] - stretch.start) * rate);
      } else {
        for (int i = begin; i < stop; ++i) times_[i] = T(stretch.local(since_[i]));
      }
      add_run(curve, stretch.segment, begin, stop, T(rate));
      wait = shortest_;
    }
    add_strays(clock, curve, begin, end);
  }

  BT_INLINE int end_of_run(const Stretch& stretch, int begin, int end) const {
    using Wide = Lanes<double>;
    int stop = begin + 1;
    for (; stop + Wide::kWidth <= end; stop += Wide::kWidth) {
      Wide since = load_vector(since_ + stop);
      if (any((since < stretch.low) | (since >= stretch.high))) break;
    }
    while (stop < end && !(since_[stop] < stretch.low || since_[stop] >= stretch.high)) ++stop;
    return stop;
  }

  BT_INLINE void add_strays(const Clock& clock, int64_t curve, int begin, int end) {
    const int shift = strays.count - begin;
    auto add = [&](int i, int64_t segment, double time, double rate) BT_INLINE_LAMBDA {
      strays.curves[shift + i] = curve, strays.segments[shift + i] = segment;
      strays.times[shift + i] = T(time), strays.rates[shift + i] = T(rate);
    };
    for (int i = begin; i < end; ++i) strays.samples[shift + i] = sample(i);
    if (clock.has_knots()) {
      for (int i = begin; i < end; ++i) {
        const Stretch stretch = clock.find(since_[i]);
        add(i, stretch.segment, stretch.local(since_[i]), 1 / stretch.length);
      }
    } else {
      for (int i = begin; i < end; ++i) {
        int segment = clock.whole_part(since_[i]);
        add(i, segment, since_[i] - segment, 1);
      }
    }
    strays.count += end - begin;
  }

  // Where few segments are in play, a counting sort makes runs of the strays.
  BT_OUTLINE void sort(int64_t segments) {
    const int count = strays.count;
    auto key = [&](int i) { return strays.curves[i] * segments + strays.segments[i]; };
    int64_t least = key(0), most = least, limit = count / (2 * shortest_ - 1);
    for (int i = 1; i < count && most - least < limit; ++i) least = lesser(least, key(i)), most = greater(most, key(i));
    if (most - least >= limit) return;

    int keys = int(most - least + 1), ends[kSize], last[kSize];
    for (int i = 0; i < keys; ++i) ends[i] = 0;
    for (int i = 0; i < count; ++i) ++ends[key(i) - least], last[key(i) - least] = i;
    for (int i = 0, taken = 0; i < keys; ++i) {
      int size = std::exchange(ends[i], taken);
      if (size == 0) continue;
      int one = last[i];
      runs[run_count++] = {strays.curves[one], strays.segments[one], sorted_ + taken, 0, size,
                           strays.rates[one],  sorted_times_ + taken};
      taken += size;
    }
    for (int i = 0; i < count; ++i) {
      int place = ends[key(i) - least]++;
      sorted_[place] = strays.samples[i], sorted_times_[place] = strays.times[i];
    }
    strays.count = 0;
  }

  const int shortest_;
  const int64_t* order_;
  int64_t first_;
  double since_[kSize];
  T times_[kSize], sorted_times_[kSize];
  int64_t sorted_[kSize];
};

}  // namespace bezier::BT_TARGET
