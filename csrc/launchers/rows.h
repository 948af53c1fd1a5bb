// The launchers in this folder are compiled for the CPU and for CUDA alike. They run row programs, in which each row
// of the arrays is a problem of its own. run_rows<V>(program, rows, grain, host) calls program.run(rows, arena) with
// Rows, which loads and stores one row for each lane of V, and with an arena of program.bytes(). A CPU thread takes
// at least `grain` vectors. upload(table, count, host) makes a table of the host readable to programs.
#pragma once

#ifdef BT_SCALAR
#include "cuda/rows.h"
#else
#include "cpu/rows.h"
#endif
