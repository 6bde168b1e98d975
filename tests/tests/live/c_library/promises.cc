// What quicstamp.h promises. A line "send" asks for one datagram to port 4433.
#include <cassert>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <ctime>
#include <initializer_list>
#include <linux/seccomp.h>
#include <malloc.h>
#include <netinet/in.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <quicstamp.h>

static int fd;
static uint8_t data[1500];
static sockaddr_in peer;
static const quicstamp_options options = {sizeof options, nullptr, 8, 0, 0};

static quicstamp_buffer receive() {
    puts("send");
    fflush(stdout);
    socklen_t len = sizeof peer;
    ssize_t count = recvfrom(fd, data, sizeof data, 0, reinterpret_cast<sockaddr *>(&peer), &len);
    assert(count == 1200);
    return {sizeof(quicstamp_buffer), data, size_t(count), 0, &peer, len, 0};
}

static uint32_t source(quicstamp_listener *listener, const quicstamp_buffer &buffer) {
    quicstamp_stamp stamps[2];
    assert(quicstamp_lookup(listener, &buffer, stamps, 2) > 0);
    return stamps[0].source;
}

static bool refused(int result, const char *cause) {
    return result == QUICSTAMP_ERROR_ARGUMENT && strstr(quicstamp_last_error(), cause);
}

template <class Work> static void in_child(Work work) {
    pid_t child = fork();
    if (child == 0) {
        work();
        syscall(SYS_exit, 0);
    }
    int status;
    assert(waitpid(child, &status, 0) == child && status == 0);
}

static void bad_arguments(quicstamp_listener *listener, quicstamp_buffer buffer) {
    quicstamp_listener *other;
    quicstamp_stamp stamp;
    quicstamp_counts counts = {sizeof counts, 0, 0, 0, 0};
    quicstamp_options odd = options;
    char text[8];
    uint64_t time = 0;
    for (int result : {quicstamp_register(fd, nullptr, &other), quicstamp_register(fd, &odd, nullptr),
                       quicstamp_free(nullptr), quicstamp_daemon_error(nullptr, text, 8),
                       quicstamp_daemon_error(listener, nullptr, 8), quicstamp_get_counts(nullptr, &counts),
                       quicstamp_get_counts(listener, nullptr), quicstamp_lookup(nullptr, &buffer, &stamp, 1),
                       quicstamp_lookup(listener, nullptr, &stamp, 1),
                       quicstamp_lookup(listener, &buffer, nullptr, 1),
                       quicstamp_socket_times(nullptr, &time, 1, false),
                       quicstamp_socket_times(listener, nullptr, 1, false), quicstamp_wants_gro(nullptr),
                       quicstamp_set_gro(nullptr, true), quicstamp_read(listener, nullptr, nullptr),
                       quicstamp_encode_ranges(nullptr, nullptr, 0, nullptr, 0, nullptr),
                       quicstamp_decode_ranges(nullptr, nullptr, 0, nullptr, 0, nullptr)})
        assert(refused(result, "null"));
    assert(refused(quicstamp_register(-1, &odd, &other), "negative") && !other);
    assert(refused(quicstamp_register(1, &odd, &other), "no UDP socket"));
    odd.rings = 3;
    assert(refused(quicstamp_register(fd, &odd, &other), "3 rings"));
    odd.size = 0;
    assert(refused(quicstamp_register(fd, &odd, &other), "sizeof"));

    auto fails = [](void *, unsigned) { return errno = EAGAIN, -1; };
    assert(quicstamp_read(listener, fails, nullptr) == QUICSTAMP_ERROR_SYSTEM && errno == EAGAIN);
    buffer.segment_size = 600;
    assert(quicstamp_lookup(listener, &buffer, &stamp, 1) == QUICSTAMP_ERROR_SPACE);
    buffer.peer_len = 4;
    assert(refused(quicstamp_lookup(listener, &buffer, &stamp, 1), "no IPv4"));
}

static void without_a_daemon(quicstamp_buffer buffer) {
    struct {
        quicstamp_options known;
        uint64_t from_a_later_header;
    } longer = {{sizeof longer, "/nowhere", 8, 0, 0}, 7};
    quicstamp_listener *listener;
    char text[10];
    assert(quicstamp_register(fd, &longer.known, &listener) == 0 && quicstamp_wants_gro(listener) == 0);
    assert(quicstamp_daemon_error(listener, text, sizeof text) > 10 && !strcmp(text, "no daemon"));

    buffer.socket_time = 5;
    assert(source(listener, buffer) == QUICSTAMP_SOURCE_SOCKET);
    buffer.segment_size = 600;
    assert(source(listener, buffer) == QUICSTAMP_SOURCE_NONE);
    quicstamp_counts counts = {sizeof counts, 0, 0, 0, 0};
    assert(quicstamp_get_counts(listener, &counts) == 0);
    assert(counts.xdp == 0 && counts.socket == 1 && counts.unstamped == 2);

    timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t wall = now.tv_sec * 1000000000ull + now.tv_nsec;
    uint64_t times[] = {wall - 2, wall - 1, wall - 1, 0, wall, ~0ull};
    assert(quicstamp_socket_times(listener, times, 6, true) == 0);
    assert(times[4] - times[0] == 2 && !times[1] && !times[2] && !times[3] && !times[5]);
    assert(quicstamp_free(listener) == 0);
}

static void ranges() {
    const quicstamp_timestamp stamps[] = {{9, 1024000}, {7, 1008000}, {6, 1000000}, {11, 2000000}, {5, 1}};
    const uint8_t expected[] = {2, 1, 0, 4, 3, 1, 2, 1};
    for (uint32_t format : {QUICSTAMP_FORMAT_RECEIVE_TS, QUICSTAMP_FORMAT_RECEIVE_TS_04, QUICSTAMP_FORMAT_MVFST}) {
        quicstamp_ranges terms = {sizeof terms, format, 3, 10, 992000};
        quicstamp_timestamp read[3];
        uint8_t bytes[64];
        size_t count;
        int len = quicstamp_encode_ranges(&terms, stamps, 5, bytes, sizeof bytes, &count);
        assert(len > 0 && count == 3);
        assert(format != QUICSTAMP_FORMAT_RECEIVE_TS_04 || !memcmp(bytes, expected, sizeof expected));
        assert(quicstamp_decode_ranges(&terms, bytes, sizeof bytes, read, 3, &count) == len);
        assert(count == 3 && !memcmp(read, stamps, sizeof read));
        assert(quicstamp_decode_ranges(&terms, bytes, len, read, 2, &count) == QUICSTAMP_ERROR_SPACE);
        assert(quicstamp_decode_ranges(&terms, bytes, len - 1, read, 3, &count) == QUICSTAMP_ERROR_ENCODING);
        assert(quicstamp_encode_ranges(&terms, stamps, 5, bytes, len - 1, &count) < len && count == 2);
        assert(quicstamp_encode_ranges(&terms, stamps, 5, bytes, 0, &count) == QUICSTAMP_ERROR_SPACE);
    }
}

int main() {
    sockaddr_in address = {AF_INET, htons(4433), {}, {}};
    fd = socket(AF_INET, SOCK_DGRAM, 0);
    assert(bind(fd, reinterpret_cast<sockaddr *>(&address), sizeof address) == 0);
    quicstamp_listener *listener;
    char text[1];
    assert(quicstamp_register(fd, &options, &listener) == 0);
    assert(quicstamp_daemon_error(listener, text, 1) == 0 && quicstamp_wants_gro(listener) == 1);
    quicstamp_buffer buffer = receive();
    assert(source(listener, buffer) == QUICSTAMP_SOURCE_XDP);
    bad_arguments(listener, buffer);
    without_a_daemon(buffer);
    ranges();

    // Any system call but the exit ends this child.
    in_child([&] {
        size_t heap = mallinfo2().uordblks;
        assert(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0);
        for (int i = 0; i < 1000; i++) assert(source(listener, buffer) == QUICSTAMP_SOURCE_XDP);
        assert(mallinfo2().uordblks == heap);
    });
    in_child([&] {
        assert(quicstamp_wants_gro(listener) == QUICSTAMP_ERROR_FORKED);
        assert(quicstamp_free(listener) == QUICSTAMP_ERROR_FORKED);
        quicstamp_listener *own;
        assert(quicstamp_register(fd, &options, &own) == 0);
        assert(source(own, receive()) == QUICSTAMP_SOURCE_XDP && quicstamp_free(own) == 0);
    });
    buffer = receive();
    assert(source(listener, buffer) == QUICSTAMP_SOURCE_XDP);

    data[1199] ^= 1;
    for (int i = 0; i < 40; i++) assert(source(listener, buffer) == QUICSTAMP_SOURCE_NONE);
    assert(quicstamp_wants_gro(listener) == 0);
    data[1199] ^= 1;
    while (quicstamp_wants_gro(listener) == 0) source(listener, buffer), usleep(1000);
    return quicstamp_free(listener);
}
