/* A rig in C, with libzmq and msgpack. Replace read_sensors and write_actuators.
 *
 *   cc examples/c/rig.c -o rig $(pkg-config --cflags --libs libzmq msgpack) -lm
 *   ./rig [ENDPOINT]
 *
 * Only the reply to this very tick, in time, is applied. Without one the input is held for a few
 * ticks, and then goes to U_SAFE.
 */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <msgpack.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { N = 1, M = 1, HOLD_TICKS = 5 };
static const double DT = 0.05, X_REF[N] = {2};
static const double U_MIN[M] = {-5}, U_MAX[M] = {5}, U_SAFE[M] = {0};

static double level;

static void read_sensors(double x[N]) { x[0] = level; }

static void write_actuators(const double u[M]) {
    printf("x %.3f u %.3f\n", level, u[0]);
    level = 0.9 * level + 0.2 * u[0];
}

/* ---- Sending ---- */

static void *controller;
static char loop[128]; /* Empty until the controller has welcomed us. */
static msgpack_sbuffer buffer;
static msgpack_packer packer;

static void put_text(const char *text) {
    msgpack_pack_str(&packer, strlen(text));
    msgpack_pack_str_body(&packer, text, strlen(text));
}

static void put_integer(const char *key, long long value) {
    put_text(key);
    msgpack_pack_long_long(&packer, value);
}

static void put_vector(const char *key, const double *values, int size) {
    put_text(key);
    msgpack_pack_array(&packer, size);
    for (int i = 0; i < size; i++) msgpack_pack_double(&packer, values[i]);
}

/* Starts a map of its type, one more text, and `more` keys that the caller adds. */
static void begin(const char *type, const char *key, const char *text, int more) {
    msgpack_sbuffer_clear(&buffer);
    msgpack_pack_map(&packer, 2 + more);
    put_text("type"), put_text(type), put_text(key), put_text(text);
}

static void send_message(void) { zmq_send(controller, buffer.data, buffer.size, ZMQ_DONTWAIT); }

static void send_hello(void) {
    begin("hello", "plant", "c-rig", 7);
    put_integer("version", 1), put_integer("n", N), put_integer("m", M);
    put_vector("dt", &DT, 1), put_vector("u_safe", U_SAFE, M);
    put_vector("u_min", U_MIN, M), put_vector("u_max", U_MAX, M);
    send_message();
}

static void send_state(long long tick, const double x[N], const double applied[M]) {
    begin("state", "loop", loop, 4);
    put_integer("tick", tick), put_vector("x", x, N), put_vector("x_ref", X_REF, N);
    put_vector("u_applied", applied, M);
    send_message();
}

/* ---- Receiving ---- */

static volatile sig_atomic_t stopping;
static int refused;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static int equals(msgpack_object value, const char *text) {
    return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
           !memcmp(value.via.str.ptr, text, value.via.str.size);
}

/* Nil if the key is absent. */
static msgpack_object get(msgpack_object map, const char *key) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (equals(map.via.map.ptr[i].key, key)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static int take_input(msgpack_object list, double u[M]) {
    if (list.type != MSGPACK_OBJECT_ARRAY || list.via.array.size != M) return 0;
    const msgpack_object *entry = list.via.array.ptr;
    for (int i = 0; i < M; i++)
        if (entry[i].type != MSGPACK_OBJECT_FLOAT64 || !isfinite(entry[i].via.f64)) return 0;
    for (int i = 0; i < M; i++) u[i] = fmin(fmax(entry[i].via.f64, U_MIN[i]), U_MAX[i]);
    return 1;
}

/* Returns whether `reply` held the input for `tick`. */
static int handle(msgpack_object reply, long long tick, double u[M]) {
    msgpack_object type = get(reply, "type"), id = get(reply, "loop"), code = get(reply, "code");
    if (equals(type, "control")) {
        msgpack_object its = get(reply, "tick");
        return its.type == MSGPACK_OBJECT_POSITIVE_INTEGER && its.via.i64 == tick &&
               take_input(get(reply, "u"), u);
    }
    if (equals(type, "welcome") && id.type == MSGPACK_OBJECT_STR) {
        snprintf(loop, sizeof loop, "%.*s", (int)id.via.str.size, id.via.str.ptr);
    } else if (equals(code, "unknown_loop") || equals(code, "superseded")) {
        if (!equals(id, loop)) return 0; /* About a loop that we have left. */
        loop[0] = '\0';
        refused = equals(code, "superseded");
    } else if (equals(type, "error")) {
        refused = !equals(code, "stale_tick");
    }
    if (refused) msgpack_object_print(stderr, get(reply, "message")), fputc('\n', stderr);
    return 0;
}

static int await_input(long long tick, double deadline, double u[M]) {
    zmq_pollitem_t item = {controller, 0, ZMQ_POLLIN, 0};
    int answered = 0;
    while (!answered && !refused && zmq_poll(&item, 1, fmax(0, deadline - now()) * 1000) > 0) {
        zmq_msg_t frame;
        msgpack_unpacked reply;
        zmq_msg_init(&frame), msgpack_unpacked_init(&reply);
        int size = zmq_msg_recv(&frame, controller, 0);
        if (size > 0 && msgpack_unpack_next(&reply, zmq_msg_data(&frame), size, NULL) > 0)
            answered = handle(reply.data, now() <= deadline ? tick : -1, u);
        msgpack_unpacked_destroy(&reply), zmq_msg_close(&frame);
    }
    return answered;
}

/* ---- The loop ---- */

static void stop(int number) { stopping = number; }

int main(int argc, char **argv) {
    const char *endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:5555";
    void *context = zmq_ctx_new();
    controller = zmq_socket(context, ZMQ_DEALER);
    /* Queue nothing for an absent controller, and do not wait long for it at exit. */
    zmq_setsockopt(controller, ZMQ_IMMEDIATE, &(int){1}, sizeof(int));
    zmq_setsockopt(controller, ZMQ_LINGER, &(int){100}, sizeof(int));
    if (zmq_connect(controller, endpoint)) return perror(endpoint), 2;
    msgpack_sbuffer_init(&buffer);
    msgpack_packer_init(&packer, &buffer, msgpack_sbuffer_write);
    /* Ctrl-C, kill, a closed terminal or pipe, Ctrl-\ and Ctrl-Z all end the run at U_SAFE. */
    const int endings[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE, SIGQUIT, SIGTSTP};
    for (size_t i = 0; i < sizeof endings / sizeof *endings; i++)
        if (endings[i] != SIGHUP || signal(SIGHUP, SIG_IGN) != SIG_IGN) /* unless under nohup */
            sigaction(endings[i], &(struct sigaction){.sa_handler = stop}, NULL);
    setvbuf(stdout, NULL, _IOLBF, 0);

    double x[N], u[M], start = now(), hello_due = start;
    memcpy(u, U_SAFE, sizeof u);
    for (long long tick = 0, last_answered = 0; !stopping && !refused;) {
        read_sensors(x);
        if (loop[0]) send_state(tick, x, u);
        else if (now() >= hello_due) send_hello(), hello_due = now() + 0.5;

        if (await_input(tick, start + (tick + 0.8) * DT, u)) last_answered = tick;
        if (tick - last_answered > HOLD_TICKS) memcpy(u, U_SAFE, sizeof u);
        write_actuators(u);

        /* Ticks follow the clock, so an overrun skips some, and the controller sees the gap. */
        tick = fmax(tick + 1, floor((now() - start) / DT));
        double pause = fmax(0, start + tick * DT - now());
        nanosleep(&(struct timespec){(time_t)pause, fmod(pause, 1) * 1e9}, NULL);
    }

    write_actuators(U_SAFE);
    if (loop[0]) begin("bye", "loop", loop, 0), send_message();
    msgpack_sbuffer_destroy(&buffer), zmq_close(controller), zmq_ctx_term(context);
    return refused;
}
