// Row programs, in which each row of the arrays is a problem of its own. They run on the CPU and on CUDA alike.
//
// run_rows<V>(program, rows, grain, host) calls program.run(rows, arena) until all rows are done. Its first argument is
// a Rows, which loads and stores one row for each lane of V, and the arena has program.bytes() bytes. A CPU thread
// takes at least `grain` vectors at a time.
//
// upload(table, count, host) makes a table in the CPU's memory readable to programs.
#pragma once

#ifdef BT_SCALAR
#include "cuda/rows.h"
#else
#include "cpu/rows.h"
#endif
