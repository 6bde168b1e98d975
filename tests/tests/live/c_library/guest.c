/* What a program sees of its own process and sockets, with the library inside. It needs no daemon. */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/net_tstamp.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include <quicstamp.h>

enum { ROOM = 16 };
static uint8_t memory[ROOM * QUICSTAMP_BUFFER_LEN];
static quicstamp_datagram datagrams[ROOM * QUICSTAMP_BUFFER_DATAGRAMS];
static struct sockaddr_in own;
static quicstamp_listener *listener;
static int fd, gro_in_read;

static void open_socket(in_addr_t ip, const char *daemon) {
    quicstamp_options options = {.size = sizeof options, .daemon = daemon, .connection_id_len = 8};
    socklen_t len = sizeof own;
    if (listener) assert(quicstamp_free(listener) == 0 && close(fd) == 0);
    own = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(ip)};
    fd = socket(AF_INET, SOCK_DGRAM, 0);
    assert(!bind(fd, (struct sockaddr *)&own, len) && !getsockname(fd, (struct sockaddr *)&own, &len));
    assert(quicstamp_register(fd, &options, &listener) == 0);
    own.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    gro_in_read = 0;
}

static void set(int socket, int level, int name, int value) {
    assert(setsockopt(socket, level, name, &value, sizeof value) == 0);
}

static int get(int level, int name) {
    int value;
    assert(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}) == 0);
    return value;
}

/* In one system call. */
static void send_batch(int count, int len) {
    static const char bytes[4000] = {1};
    int from = socket(AF_INET, SOCK_DGRAM, 0);
    set(from, SOL_UDP, UDP_SEGMENT, len);
    assert(sendto(from, bytes, count * len, 0, (struct sockaddr *)&own, sizeof own) == count * len);
    assert(poll(&(struct pollfd){fd, POLLIN, 0}, 1, -1) == 1 && close(from) == 0);
}

static int receive(int flags) {
    return quicstamp_receive(listener, memory, sizeof memory, datagrams, ROOM * QUICSTAMP_BUFFER_DATAGRAMS, flags);
}

static int reader(void *flags, unsigned most) {
    assert(most > 0);
    gro_in_read = get(SOL_UDP, UDP_GRO);
    return recv(fd, memory, sizeof memory, (int)(intptr_t)flags) < 0 ? -1 : 1;
}

static int read_own(int flags) { return quicstamp_read(listener, reader, (void *)(intptr_t)flags); }

static int (*const ways[])(int) = {receive, read_own};

static void switch_gro_off(void) {
    assert(quicstamp_set_gro(listener, true) == 0 && quicstamp_set_gro(listener, false) == 0);
}

static void on_alarm(int signal) { (void)signal; }

static void tick(long micros) {
    assert(sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL) == 0);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){{0, micros}, {0, micros}}, NULL) == 0);
}

static void reads_end_as_the_sockets_own(int (*way)(int), bool has_timestamps) {
    open_socket(INADDR_LOOPBACK, "/nowhere");
    if (has_timestamps) set(fd, SOL_SOCKET, SO_TIMESTAMPING, SOF_TIMESTAMPING_RX_SOFTWARE | SOF_TIMESTAMPING_SOFTWARE);
    switch_gro_off();
    assert(way(MSG_DONTWAIT) == QUICSTAMP_ERROR_SYSTEM && errno == EAGAIN);

    switch_gro_off();
    tick(20000);
    assert(way(0) == QUICSTAMP_ERROR_SYSTEM && errno == EINTR && !gro_in_read);
    tick(0);
    assert(!setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 1000}, sizeof(struct timeval)));
    assert(way(0) == QUICSTAMP_ERROR_SYSTEM && errno == EAGAIN && !gro_in_read);

    struct sockaddr_in closed = {.sin_family = AF_INET, .sin_port = htons(9), .sin_addr = own.sin_addr};
    assert(connect(fd, (struct sockaddr *)&closed, sizeof closed) == 0 && send(fd, "x", 1, 0) == 1);
    assert(poll(&(struct pollfd){fd, 0, 0}, 1, -1) == 1);
    switch_gro_off();
    assert(quicstamp_socket_times(listener, (uint64_t[]){1}, 1, true) == 0);
    assert(way(0) == QUICSTAMP_ERROR_SYSTEM && errno == ECONNREFUSED);
}

static void *block(void *way) {
    (*(int (**)(int))way)(0);
    return NULL;
}

static void a_blocked_thread_holds_nobody_up_and_can_be_cancelled(int (*way)(int)) {
    pthread_t thread;
    void *result;
    open_socket(INADDR_LOOPBACK, "/nowhere");
    assert(quicstamp_set_gro(listener, true) == 0 && pthread_create(&thread, NULL, block, &way) == 0);
    usleep(50000);
    assert(quicstamp_set_gro(listener, false) == 0 && way(MSG_DONTWAIT) < 0 && errno == EAGAIN);
    assert(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
    assert(read_own(MSG_DONTWAIT) < 0 && !gro_in_read);
}

static void a_merged_buffer_outlasts_the_switch(void) {
    open_socket(INADDR_LOOPBACK, "/nowhere");
    assert(quicstamp_set_gro(listener, true) == 0);
    send_batch(3, 100);
    assert(quicstamp_set_gro(listener, false) == 0 && read_own(0) == 1 && gro_in_read);
    send_batch(3, 100);
    for (int i = 0; i < 3; i++) assert(read_own(0) == 1 && !gro_in_read);

    assert(quicstamp_set_gro(listener, true) == 0);
    send_batch(3, 100);
    assert(quicstamp_set_gro(listener, false) == 0 && receive(0) == 3);
    assert(datagrams[2].len == 100 && datagrams[2].data == datagrams[0].data + 200);
}

static void the_next_reader_is_told_the_segments_too(void) {
    quicstamp_options options = {.size = sizeof options, .daemon = "/nowhere"};
    open_socket(INADDR_LOOPBACK, "/nowhere");
    set(fd, SOL_UDP, UDP_GRO, 1);
    for (int i = 0; i < 2; i++) send_batch(3, 100);
    assert(quicstamp_set_gro(listener, false) == 0 && read_own(0) == 1 && quicstamp_free(listener) == 0);
    assert(quicstamp_register(fd, &options, &listener) == 0 && receive(0) == 3);
}

enum { CLOSES = 1, FREES = 2, REGISTERS_MORE = 4, WAYS_OF_A_WORKER = 8 };

static void gro_stays_on_for_as_long_as_a_worker_reads(int way) {
    quicstamp_options options = {.size = sizeof options, .daemon = "/nowhere"};
    int talk[2], status;
    open_socket(INADDR_LOOPBACK, "/nowhere");
    assert(quicstamp_set_gro(listener, true) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, talk) == 0);
    pid_t worker = fork();
    if (worker == 0) {
        assert(close(talk[1]) == 0 && quicstamp_register(fd, &options, &listener) == 0);
        assert(quicstamp_set_gro(listener, true) == 0 && receive(MSG_DONTWAIT) == QUICSTAMP_ERROR_SYSTEM);
        if (way & CLOSES) assert(close(dup(fd)) == 0);
        for (int i = 0; way & REGISTERS_MORE && i < 130; i++) {
            quicstamp_listener *other;
            assert(quicstamp_register(fd, &options, &other) == 0 && quicstamp_free(other) == 0);
        }
        assert(write(talk[0], "", 1) == 1 && read(talk[0], memory, 1) == 1 && receive(0) == 3);
        if (way & FREES) assert(quicstamp_free(listener) == 0);
        _exit(write(talk[0], "", 1) != 1 || read(talk[0], memory, 1) != 0);
    }
    assert(close(talk[0]) == 0 && read(talk[1], memory, 1) == 1);
    send_batch(3, 100);
    assert(quicstamp_set_gro(listener, false) == 0 && get(SOL_UDP, UDP_GRO));
    assert(write(talk[1], "", 1) == 1 && read(talk[1], memory, 1) == 1);
    assert(receive(MSG_DONTWAIT) == QUICSTAMP_ERROR_SYSTEM && get(SOL_UDP, UDP_GRO) == !(way & FREES));
    assert(close(talk[1]) == 0 && waitpid(worker, &status, 0) == worker && status == 0);
    assert(receive(MSG_DONTWAIT) == QUICSTAMP_ERROR_SYSTEM && !get(SOL_UDP, UDP_GRO));
}

static void a_read_lock_of_the_programs_own_stays_whole(void) {
    struct flock lock = {.l_type = F_RDLCK, .l_start = 1 << 30, .l_len = 100};
    open_socket(INADDR_LOOPBACK, "/nowhere");
    assert(fcntl(fd, F_OFD_SETLK, &lock) == 0);
    switch_gro_off();
    lock.l_type = F_WRLCK;
    assert(fcntl(fd, F_GETLK, &lock) == 0 && lock.l_type == F_RDLCK && lock.l_len == 100);
}

static void an_unread_error_queue_keeps_gro_off(void) {
    struct sockaddr_in closed = {AF_INET, htons(9), {htonl(INADDR_LOOPBACK)}, {0}};
    open_socket(INADDR_LOOPBACK, "/nowhere");
    set(fd, IPPROTO_IP, IP_RECVERR, 1);
    assert(sendto(fd, "x", 1, 0, (struct sockaddr *)&closed, sizeof closed) == 1);
    assert(recv(fd, memory, 1, 0) < 0 && errno == ECONNREFUSED);
    switch_gro_off();
    send_batch(1, 100);
    assert(read_own(0) == 1 && !gro_in_read);
}

static void read_at_exit(void) { assert(read_own(MSG_DONTWAIT) == QUICSTAMP_ERROR_SYSTEM); }

static void a_batch_over_loopback_keeps_its_time(void) {
    open_socket(INADDR_ANY, "/nowhere");
    set(fd, IPPROTO_IP, IP_PKTINFO, 1);
    assert(receive(MSG_DONTWAIT) < 0);
    /* The kernel's timestamps begin a moment after a socket has asked for them. */
    do send_batch(1, 100), assert(receive(0) == 1);
    while (datagrams[0].stamp.source == QUICSTAMP_SOURCE_NONE);
    send_batch(10, 100);
    assert(receive(0) == 10);
    for (int i = 0; i < 10; i++) {
        const struct sockaddr_in *peer = datagrams[i].peer, *local = datagrams[i].local;
        assert(datagrams[i].stamp.source == QUICSTAMP_SOURCE_SOCKET && datagrams[i].device == 1);
        assert(peer->sin_addr.s_addr == own.sin_addr.s_addr && local->sin_addr.s_addr == own.sin_addr.s_addr);
    }
    send_batch(1, 0);
    assert(receive(0) == 1 && datagrams[0].len == 0);
    shutdown(fd, SHUT_RD);
    assert(receive(0) == 0);

    for (int is_bound = 0; is_bound < 2; is_bound++) {
        struct timespec now;
        open_socket(is_bound ? INADDR_LOOPBACK : INADDR_ANY, "/nowhere");
        clock_gettime(CLOCK_REALTIME, &now);
        uint64_t wall = now.tv_sec * UINT64_C(1000000000) + now.tv_nsec, times[] = {wall, wall};
        const void *peers[] = {&own, &own};
        assert(quicstamp_socket_times_from(listener, times, is_bound ? NULL : peers, 2, false) == 0);
        assert(times[0] && times[1]);
    }
}

static void its_options_stay_the_programs_own(void) {
    /* 192.0.2.2, which is the test host's. A batch from there is not known to be direct. */
    const in_addr_t ip = 0xc0000202;
    open_socket(ip, "/nowhere");
    own.sin_addr.s_addr = htonl(ip);
    set(fd, SOL_SOCKET, SO_TIMESTAMPNS_NEW, 1);
    assert(receive(MSG_DONTWAIT) < 0 && get(SOL_SOCKET, SO_TIMESTAMPNS_NEW));
    do send_batch(1, 100), assert(receive(0) == 1);
    while (datagrams[0].stamp.source == QUICSTAMP_SOURCE_NONE);

    set(fd, IPPROTO_IP, IP_RECVTTL, 1);
    send_batch(3, 100);
    assert(receive(0) == 3 && get(IPPROTO_IP, IP_PKTINFO));
    assert(quicstamp_free(listener) == 0 && !get(IPPROTO_IP, IP_PKTINFO) && get(IPPROTO_IP, IP_RECVTTL));
    listener = NULL;
}

static void its_thread_takes_no_signal(void) {
    sigset_t term;
    int taken;
    assert(!sigemptyset(&term) && !sigaddset(&term, SIGTERM) && !sigprocmask(SIG_BLOCK, &term, NULL));
    assert(kill(getpid(), SIGTERM) == 0 && usleep(20000) == 0 && sigwait(&term, &taken) == 0);
}

static void a_hung_daemon_is_given_up_under_a_timer(void) {
    struct sockaddr_un name = {AF_UNIX, "\0hung"};
    int daemon = socket(AF_UNIX, SOCK_STREAM, 0);
    char error[200];
    assert(!bind(daemon, (struct sockaddr *)&name, sizeof name.sun_family + 5) && !listen(daemon, 9));
    tick(10000);
    open_socket(INADDR_LOOPBACK, "@hung");
    tick(0);
    assert(quicstamp_daemon_error(listener, error, sizeof error) > 0 && strstr(error, "timed out"));
}

static void empty_arrays_need_no_pointer_and_late_times_are_left_out(void) {
    quicstamp_ranges terms = {.size = sizeof terms, .format = QUICSTAMP_FORMAT_RECEIVE_TS, .largest_acked = 5};
    const uint8_t section[] = {1, 0, 2, 0xd0, 0, 0, 0, 0, 0, 0, 7, 0xd0, 0, 0, 0, 0, 0, 0, 0};
    quicstamp_buffer nothing = {.size = sizeof nothing};
    quicstamp_timestamp stamp;
    uint8_t empty[1];
    size_t count;
    assert(quicstamp_daemon_error(listener, NULL, 0) > 0 && quicstamp_lookup(listener, &nothing, NULL, 0) == 0);
    assert(quicstamp_socket_times(listener, NULL, 0, false) == 0);
    assert(quicstamp_encode_ranges(&terms, NULL, 0, empty, 1, &count) == 1 && count == 0);
    assert(quicstamp_decode_ranges(&terms, empty, 1, NULL, 0, &count) == 1 && count == 0);
    assert(quicstamp_decode_ranges(&terms, section, sizeof section, &stamp, 1, &count) == sizeof section);
    assert(count == 1 && stamp.packet_number == 4 && stamp.time == 7000);
}

static void a_read_asks_for_no_process_id(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_getpid, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
    open_socket(INADDR_LOOPBACK, "/nowhere");
    assert(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules}) == 0);
    for (int i = 0; i < 2; i++) send_batch(1, 100), assert(ways[i](0) == 1);
    assert(quicstamp_socket_times(listener, (uint64_t[]){1}, 1, true) == 0 && quicstamp_wants_gro(listener) == 0);
}

int main(void) {
    for (int i = 0; i < 4; i++) reads_end_as_the_sockets_own(ways[i % 2], i / 2);
    for (int i = 0; i < 2; i++) a_blocked_thread_holds_nobody_up_and_can_be_cancelled(ways[i]);
    a_merged_buffer_outlasts_the_switch();
    the_next_reader_is_told_the_segments_too();
    a_read_lock_of_the_programs_own_stays_whole();
    for (int way = 0; way < WAYS_OF_A_WORKER; way++) gro_stays_on_for_as_long_as_a_worker_reads(way);
    an_unread_error_queue_keeps_gro_off();
    its_options_stay_the_programs_own();
    a_batch_over_loopback_keeps_its_time();
    its_thread_takes_no_signal();
    a_hung_daemon_is_given_up_under_a_timer();
    empty_arrays_need_no_pointer_and_late_times_are_left_out();
    a_read_asks_for_no_process_id();
    return atexit(read_at_exit) || puts("all holds") < 0;
}
