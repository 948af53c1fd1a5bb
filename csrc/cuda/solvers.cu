#include "algorithms/factorize.h"
#include "algorithms/least_squares.h"
#include "cuda/grid.h"

namespace bezier::BT_TARGET {

void launch(const MatrixCall& call, Host& host) { run_rows(call, call.rows, host); }

void launch(const FitCall& call, Host& host) { run_rows(call, call.active * call.copies, host); }

}  // namespace bezier::BT_TARGET
