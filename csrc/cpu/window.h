// Places some consecutive samples in their segments, and gathers those of one segment into runs.
#pragma once

#include "algorithms/locate.h"
#include "cpu/transpose.h"

namespace bezier::BT_TARGET {

template <class T>
class Window {
 public:
  static constexpr int kSize = 1024, W = Lanes<T>::kWidth;

  struct Run {
    int64_t curve, segment;
    int begin, end;
    T rate;  // of the segment's own time
  };

  // The samples, or null if they are consecutive from `first`; and their times within their segments.
  const int64_t* samples;
  int64_t first;
  const T* times;
  const Run* runs;
  int run_count;

  // `order` lists the sample at each position, or is null.
  void fill(const SplineCall& call, const int64_t* order, int64_t position, int count) {
    samples = order ? order + position : nullptr;
    first = position;
    times = times_[0];
    runs = runs_[0];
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
    if (run_count > 2 + count / (2 * W)) sort(call.polygons.segments, count);
  }

 private:
  template <class Time>
  BT_OUTLINE void cut(const SplineCall& call, int count) {
    const Times given = call.times;
    const Polygons polygons = call.polygons;
    const Time* values = static_cast<const Time*>(given.values);
    const int64_t* __restrict order = samples;
    bool is_bare = !given.knots && polygons.segments == 1 && !polygons.is_closed;
    Run* next = runs_[0];
    Sample at(given, order ? order[0] : first);
    for (int begin = 0, end; begin < count; begin = end) {
      if (given.index) {
        auto sample = [&](int i) { return order ? order[i] : first + i; };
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
      if (is_bare) {
        read(times_[0], [](Time time) { return T(time); });
        *next++ = {at.curve, 0, begin, end, 1};
        continue;
      }
      const Clock clock(given, polygons, at.curve);
      read(since_, [&](Time time) { return clock.elapsed(time); });
      for (int i = begin; i < end && clock.is_closed(); ++i) since_[i] = clock.wrapped(since_[i]);
      next = cut_curve(clock, at.curve, begin, end, next);
    }
    run_count = int(next - runs_[0]);
  }

  BT_INLINE Run* cut_curve(const Clock& clock, int64_t curve, int begin, int end, Run* next) {
    using Wide = Lanes<double>;
    for (int stop; begin < end; begin = stop) {
      const Stretch stretch = clock.find(since_[begin]);
      auto holds = [&](int i) { return !(since_[i] < stretch.low || since_[i] >= stretch.high); };
      double rate = stretch.length == 1 ? 1 : 1 / stretch.length;
      stop = begin + 1;
      if (stop < end && holds(stop)) {
        for (; stop + Wide::kWidth <= end; stop += Wide::kWidth) {
          Wide since = load_vector(since_ + stop);
          if (any((since < stretch.low) | (since >= stretch.high))) break;
        }
        while (stop < end && holds(stop)) ++stop;
        // A product is as good as the quotient once it is rounded to float32.
        if (Lanes<T>::kSingle || rate == 1) {
          for (int i = begin; i < stop; ++i) times_[0][i] = T((since_[i] - stretch.start) * rate);
        } else {
          for (int i = begin; i < stop; ++i) times_[0][i] = T(stretch.local(since_[i]));
        }
      } else {
        times_[0][begin] = T(rate == 1 ? since_[begin] - stretch.start : stretch.local(since_[begin]));
      }
      *next++ = {curve, stretch.segment, begin, stop, T(rate)};
    }
    return next;
  }

  // Unsorted times make short runs. Where few segments are in play, a counting sort makes long ones of them.
  BT_OUTLINE void sort(int64_t segments, int count) {
    auto key = [&](int run) { return runs[run].curve * segments + runs[run].segment; };
    int64_t least = key(0), most = least;
    for (int i = 1; i < run_count; ++i) least = lesser(least, key(i)), most = greater(most, key(i));
    int64_t keys = most - least + 1;
    if (2 * keys > run_count || keys * W > count) return;

    Run* joined = runs_[1];
    for (int i = 0; i < keys; ++i) joined[i].end = 0;
    for (int i = 0; i < run_count; ++i) joined[key(i) - least].end += runs[i].end - runs[i].begin;
    for (int i = 0, taken = 0; i < keys; ++i) joined[i].begin = taken, taken += std::exchange(joined[i].end, taken);
    for (int i = 0; i < run_count; ++i) {
      Run& into = joined[key(i) - least];
      into.curve = runs[i].curve, into.segment = runs[i].segment, into.rate = runs[i].rate;
      BT_KEEP_LOOP
      for (int j = runs[i].begin; j < runs[i].end; ++j, ++into.end) {
        times_[1][into.end] = times[j];
        sorted_[into.end] = samples ? samples[j] : first + j;
      }
    }
    run_count = 0;
    for (int i = 0; i < keys; ++i) {
      if (joined[i].end > joined[i].begin) joined[run_count++] = joined[i];
    }
    samples = sorted_, times = times_[1], runs = joined;
  }

  double since_[kSize];
  T times_[2][kSize];
  int64_t sorted_[kSize];
  Run runs_[2][kSize];
};

}  // namespace bezier::BT_TARGET
