/* A library that is installed on the system, and calls back with a cookie. */
void timer_start(void (*callback)(void *), void *cookie);
