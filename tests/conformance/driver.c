// Runs each call in a process and a folder of its own. For each process that comes back from the call, it prints one
// line: the call's number, and a C condition for each thing observed, with tabs in between.
#include "headers.h"
#include "maths.h"

enum { REPORT_FD = 200, MAX_ARRAYS = 16, POINTER_CLASS = 5, REAL_CLASS = 8 };

static char report_line[4096];
static size_t report_length;

// A pointer into one of these is described by its offset.
static struct { const char *name, *start, *end; } known_arrays[MAX_ARRAYS];
static int known_count, current_call;

static void say(const char *format, ...) {
  int saved = errno;
  va_list arguments;
  va_start(arguments, format);
  report_length += vsnprintf(report_line + report_length, sizeof report_line - report_length, format, arguments);
  va_end(arguments);
  if (report_length >= sizeof report_line) abort();
  errno = saved;
}

static void know_array(const char *name, const void *start, const void *end) {
  known_arrays[known_count].name = name;
  known_arrays[known_count].start = start;
  known_arrays[known_count++].end = end;
}

static void say_integer(const char *name, long value) {
  if (value == LONG_MIN) say("%s == LONG_MIN", name);
  else say("%s == %ld", name, value);
}

static void say_real(const char *name, long double value) {
  if (isnan(value)) say("%s != %s", name, name);
  else if (isinf(value)) say(value > 0 ? "%s > __LDBL_MAX__" : "%s < -__LDBL_MAX__", name);
  else say("%s == %LaL", name, value);
}

static void say_pointer(const char *name, const void *value) {
  const char *address = value;
  for (int i = 0; i < known_count; i++) {
    if (known_arrays[i].start <= address && address < known_arrays[i].end) {
      say("(char *)%s == (char *)%s + %td", name, known_arrays[i].name, address - known_arrays[i].start);
      return;
    }
  }
  if (value == MAP_FAILED) say("(void *)%s == MAP_FAILED", name);
  else say(value ? "%s != 0" : "%s == 0", name);
}

#define IF_CLASS(value, class, then, otherwise) \
  __builtin_choose_expr(__builtin_classify_type(value) == class, then, otherwise)
#define SEE(name, value) \
  (say("\t"), IF_CLASS(value, POINTER_CLASS, say_pointer, IF_CLASS(value, REAL_CLASS, say_real, say_integer))(name, value))
// From the end, since the explorer stops at the first element that it does not know, and a model that writes too
// little is wrong about the last ones.
#define SEE_ELEMENTS(array, count) \
  for (int i = count; i--;) say("%s%s[%d] == %ld", i == count - 1 ? "\t" : " && ", #array, i, (long)array[i])
#define IS_VOID(call) __builtin_types_compatible_p(__typeof__(call), void)
#define RESULT_OF(call) __builtin_choose_expr(IS_VOID(call), ((call), 0), (call))

static void begin_report(void) {
  sigset_t all;
  int saved = errno;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, 0);
  errno = saved;
  report_length = 0;
  say("%d", current_call);
}

static void end_report(void) {
  say("\n");
  _exit(write(REPORT_FD, report_line, report_length) < 0);
}

// For a call that should block: the process says so and ends, unless the call returns first.
static void report_blocked(int number) {
  begin_report();
  say("\tblocked");
  end_report();
}

static void expect_to_block(void) {
  signal(SIGALRM, report_blocked);
  ualarm(30000, 0);
}

#include "calls.c"

static void must(int succeeded) {
  if (!succeeded) abort();
}

static void make_file(const char *name, const char *contents, int descriptor) {
  int made = open(name, O_RDWR | O_CREAT, 0644);
  must(made >= 0 && pwrite(made, contents, strlen(contents), 0) >= 0);
  must(descriptor < 0 || dup2(made, descriptor) == descriptor);
  close(made);
}

static void enter_folder(void) {
  char name[16];
  sprintf(name, "%d", current_call);
  must(mkdir(name, 0755) == 0 && chdir(name) == 0);
  must(mkdir("folder", 0755) == 0 && symlink("file", "link") == 0);
  make_file("file", "hello\nworld\n", -1);
  make_file("input", "12 ab\n", STDIN_FILENO);
  make_file("output", "", STDOUT_FILENO);
  must(dup2(STDOUT_FILENO, STDERR_FILENO) == STDERR_FILENO);
}

int main(void) {
  // No look-up may ask a name server or a caching daemon.
  const char *databases[] = {"hosts", "passwd", "group", "initgroups", "services", "protocols"};
  for (size_t i = 0; i < sizeof databases / sizeof *databases; i++) must(__nss_configure_lookup(databases[i], "files") == 0);
  must(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
  must(dup2(STDOUT_FILENO, REPORT_FD) == REPORT_FD);
  umask(022);
  for (; all_calls[current_call]; current_call++) {
    pid_t child = fork();
    must(child >= 0);
    if (child == 0) {
      alarm(20);
      enter_folder();
      all_calls[current_call]();
    }
    must(waitpid(child, 0, 0) == child);
  }
}
