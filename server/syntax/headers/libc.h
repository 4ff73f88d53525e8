/* The types and constants of the C library. A function needs a prototype here only if it does not return an int. */
#pragma once
typedef signed char int8_t;
typedef short int16_t;
typedef int int32_t, pid_t, wchar_t, clockid_t, sig_atomic_t;
typedef long int64_t, intptr_t, intmax_t, ptrdiff_t, ssize_t, off_t, time_t, clock_t;
typedef unsigned char uint8_t;
typedef unsigned short uint16_t;
typedef unsigned uint32_t, mode_t, uid_t, gid_t, useconds_t;
typedef unsigned long uint64_t, uintptr_t, uintmax_t, size_t, sigset_t;
typedef __builtin_va_list va_list;
typedef long jmp_buf[25], sigjmp_buf[25];
typedef struct _IO_FILE FILE;
struct timespec { time_t tv_sec; long tv_nsec; };
struct timeval { time_t tv_sec; long tv_usec; };
struct tm { int tm_sec, tm_min, tm_hour, tm_mday, tm_mon, tm_year, tm_wday, tm_yday, tm_isdst; };
struct stat { mode_t st_mode; off_t st_size; time_t st_mtime; };
struct sigaction { union { void (*sa_handler)(int); void (*sa_sigaction)(); }; sigset_t sa_mask; int sa_flags; };

#define NULL ((void *)0)
#define offsetof(type, member) __builtin_offsetof(type, member)
#define va_start __builtin_va_start
#define va_arg __builtin_va_arg
#define va_copy __builtin_va_copy
#define va_end __builtin_va_end
#define errno (*__errno_location())
#define EOF (-1)
#define EXIT_SUCCESS 0
#define EXIT_FAILURE 1
#define CHAR_BIT 8
#define INT_MAX 2147483647
#define INT_MIN (-INT_MAX - 1)
#define UINT_MAX 4294967295u
#define LONG_MAX 9223372036854775807l
#define SIZE_MAX 18446744073709551615ul
#define INT32_MAX INT_MAX
#define UINT32_MAX UINT_MAX
#define INT64_MAX LONG_MAX
#define UINT64_MAX SIZE_MAX
#define RAND_MAX INT_MAX
#define PATH_MAX 4096
#define BUFSIZ 8192
#define PRId64 "ld"
#define PRIu64 "lu"
#define SIG_DFL ((void (*)(int))0)
#define SIG_IGN ((void (*)(int))1)
enum { EPERM = 1, ENOENT, EINTR = 4, EIO, EAGAIN = 11, ENOMEM, EBUSY = 16, EINVAL = 22, ETIMEDOUT = 110 };
enum { SIGHUP = 1, SIGINT, SIGQUIT, SIGUSR1 = 10, SIGUSR2 = 12, SIGPIPE, SIGALRM, SIGTERM };
enum { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT = 64, O_TRUNC = 512, O_APPEND = 1024 };
enum { SEEK_SET, SEEK_CUR, SEEK_END };
enum { CLOCK_REALTIME, CLOCK_MONOTONIC };

extern FILE *stdin, *stdout, *stderr;
extern int optind, opterr, optopt;
extern char *optarg;
int *__errno_location(void);
void *malloc(size_t), *calloc(size_t, size_t), *realloc(void *, size_t), *aligned_alloc(size_t, size_t), *alloca(size_t);
void *memcpy(), *memmove(), *memset(), *memchr(), *bsearch();
char *strcpy(), *strncpy(), *strcat(), *strncat(), *strdup(), *strndup(), *strchr(), *strrchr(), *strstr(), *strtok();
char *strtok_r(), *strerror(), *getenv(), *fgets(), *ctime();
struct tm *localtime(), *gmtime(), *localtime_r(), *gmtime_r();
FILE *fopen(), *fdopen(), *popen();
size_t strlen(), fread(), fwrite();
long strtol(), atol(), random(), time(), clock(), read(), write(), ftell(), sysconf();
unsigned long strtoul();
double atof(), strtod(), sqrt(), pow(), fabs(), floor(), ceil(), sin(), cos(), exp(), log();
