// A lock that the program builds from two functions is taken and released as any other.
#include <pthread.h>
#include <stdatomic.h>

struct ticket { atomic_uint next, serving; };
static void take(struct ticket *t) { for (unsigned mine = t->next++; t->serving != mine;) {} }
static void give(struct ticket *t) { t->serving++; }

static struct ticket lock;
static int balance;

static int withdraw(int amount) {
  take(&lock);
  if (balance < amount) {
    return -1;
  }
  balance -= amount;
  give(&lock);
  return 0;
}

static void deposit(int amount) {
  balance += amount;
}

static void *work(void *arg) {
  deposit(2);
  withdraw(1);
  return arg;
}

int main(void) {
  pthread_t thread;
  for (;;) pthread_create(&thread, NULL, work, NULL);
}
