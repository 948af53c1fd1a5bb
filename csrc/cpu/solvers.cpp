#include "algorithms/factorize.h"
#include "algorithms/least_squares.h"
#include "cpu/threads.h"

namespace bezier::BT_TARGET {

void launch(const MatrixCall& call, Host& host) {
  run_rows(call, call.rows, divide_up(1728, int64_t(call.size) * call.size * call.size), host);
}

void launch(const FitCall& call, Host& host) { run_rows(call, call.active * call.copies, 1, host); }

}  // namespace bezier::BT_TARGET
