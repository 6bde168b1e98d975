/*
 * Prints when each datagram arrived at a UDP port, for a program that must read its socket itself.
 * receive.c is the short way.
 *
 *     cc arrivals.c $(pkg-config --cflags --libs quicstamp) -o arrivals
 *     ./arrivals 4433 1000
 */
#define _GNU_SOURCE
#include <inttypes.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#include <linux/net_tstamp.h>
#include <quicstamp.h>

enum { BUFFERS = 8, SEGMENTS = 128 };

static int fd;
static struct mmsghdr messages[BUFFERS];
static struct {
    _Alignas(struct cmsghdr) char control[256];
    struct sockaddr_in6 peer;
    struct iovec vector;
    uint8_t data[65535];
} slots[BUFFERS];

static int check(int result) {
    if (result >= 0) return result;
    fprintf(stderr, "error: %s\n", quicstamp_last_error());
    exit(1);
}

static int read_socket(void *filled, unsigned most) {
    unsigned room = most < BUFFERS ? most : BUFFERS;
    for (unsigned i = 0; i < room; i++) {
        slots[i].vector = (struct iovec){slots[i].data, sizeof slots[i].data};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &slots[i].peer, .msg_namelen = sizeof slots[i].peer,
            .msg_iov = &slots[i].vector, .msg_iovlen = 1,
            .msg_control = slots[i].control, .msg_controllen = sizeof slots[i].control};
    }
    int count = recvmmsg(fd, messages, room, MSG_WAITFORONE, NULL);
    *(bool *)filled = count == (int)room;
    return count;
}

/* Copies the start of a control message, if the buffer has one of that type. */
static void control(struct msghdr *header, int level, int type, void *out, size_t size) {
    for (struct cmsghdr *c = CMSG_FIRSTHDR(header); c; c = CMSG_NXTHDR(header, c))
        if (c->cmsg_level == level && c->cmsg_type == type) memcpy(out, CMSG_DATA(c), size);
}

/* Returns the number of datagrams. */
static int print_buffer(quicstamp_listener *listener, int index, uint64_t socket_time) {
    static const char *const sources[] = {"none", "hardware", "xdp", "socket"};
    struct msghdr *header = &messages[index].msg_hdr;
    int segment_size = 0;
    control(header, SOL_UDP, UDP_GRO, &segment_size, sizeof segment_size);
    quicstamp_buffer buffer = {
        .size = sizeof buffer, .data = slots[index].data, .len = messages[index].msg_len,
        .segment_size = segment_size, .peer = header->msg_name, .peer_len = header->msg_namelen,
        .socket_time = socket_time};
    quicstamp_stamp stamps[SEGMENTS];
    int count = check(quicstamp_lookup(listener, &buffer, stamps, SEGMENTS));
    for (int i = 0; i < count; i++)
        printf("%" PRIu64 " ns, %s, %d of %d\n", stamps[i].time, sources[stamps[i].source], i + 1, count);
    return count;
}

int main(int argc, char **argv) {
    if (argc != 3) return fprintf(stderr, "usage: %s PORT COUNT\n", argv[0]), 2;
    struct sockaddr_in6 address = {.sin6_family = AF_INET6, .sin6_port = htons(atoi(argv[1]))};
    int flags = SOF_TIMESTAMPING_RX_SOFTWARE | SOF_TIMESTAMPING_SOFTWARE;
    fd = socket(AF_INET6, SOCK_DGRAM, 0);
    if (bind(fd, (struct sockaddr *)&address, sizeof address) ||
        setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPING, &flags, sizeof flags))
        return perror("error: cannot open the socket"), 1;

    quicstamp_options options = {.size = sizeof options, .connection_id_len = 8};
    quicstamp_listener *listener;
    char error[256];
    check(quicstamp_register(fd, &options, &listener));
    if (check(quicstamp_daemon_error(listener, error, sizeof error))) fprintf(stderr, "%s\n", error);
    check(quicstamp_set_gro(listener, check(quicstamp_wants_gro(listener))));
    setlinebuf(stdout);
    printf("listening\n");

    for (int left = atoi(argv[2]); left > 0;) {
        bool filled;
        int count = check(quicstamp_read(listener, read_socket, &filled));
        uint64_t times[BUFFERS];
        const void *peers[BUFFERS];
        for (int i = 0; i < count; i++) {
            struct timespec time = {0};
            control(&messages[i].msg_hdr, SOL_SOCKET, SCM_TIMESTAMPING, &time, sizeof time);
            times[i] = time.tv_sec * UINT64_C(1000000000) + time.tv_nsec;
            peers[i] = &slots[i].peer;
        }
        check(quicstamp_socket_times_from(listener, times, peers, count, filled));
        for (int i = 0; i < count; i++) left -= print_buffer(listener, i, times[i]);
        check(quicstamp_set_gro(listener, check(quicstamp_wants_gro(listener))));
    }
    return check(quicstamp_free(listener));
}
