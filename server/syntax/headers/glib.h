/* GLib's own skip the call where an atomic load finds the work done. These are left undefined, so that they are calls, which have models. */
#pragma functions g_once_init_enter g_once_init_enter_pointer g_once_init_leave_pointer
#define g_once_init_leave(location, result) g_once_init_leave(location, (gsize)(result))
#define g_once(once, function, argument) g_once_impl(once, function, argument)
