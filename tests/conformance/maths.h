// What the calls in maths.txt get instead of headers.h. These headers are long, and would slow every other program down.
#define _GNU_SOURCE
#include <assert.h>
#include <complex.h>
#include <errno.h>
#include <limits.h>
#include <math.h>
