/*
 * Prints when each datagram arrived at a UDP port.
 *
 *     cc receive.c $(pkg-config --cflags --libs quicstamp) -o receive
 *     ./receive 4433 1000
 */
#include <inttypes.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>

#include <quicstamp.h>

static uint8_t memory[8 * QUICSTAMP_BUFFER_LEN];
static quicstamp_datagram datagrams[8 * QUICSTAMP_BUFFER_DATAGRAMS];
static const char *const sources[] = {"none", "hardware", "xdp", "socket"};

int main(int argc, char **argv) {
    if (argc != 3) return fprintf(stderr, "usage: %s PORT COUNT\n", argv[0]), 2;
    struct sockaddr_in6 address = {.sin6_family = AF_INET6, .sin6_port = htons(atoi(argv[1]))};
    int fd = socket(AF_INET6, SOCK_DGRAM, 0);
    if (bind(fd, (struct sockaddr *)&address, sizeof address)) return perror("bind"), 1;

    quicstamp_options options = {.size = sizeof options, .connection_id_len = 8};
    quicstamp_listener *listener;
    if (quicstamp_register(fd, &options, &listener)) return puts(quicstamp_last_error()), 1;
    puts("listening");

    for (int left = atoi(argv[2]), count; fflush(stdout) == 0 && left > 0; left -= count) {
        count = quicstamp_receive(listener, memory, sizeof memory, datagrams, 8 * QUICSTAMP_BUFFER_DATAGRAMS, 0);
        if (count < 0) return perror("receive"), 1;
        for (quicstamp_datagram *one = datagrams; one < datagrams + count; one++)
            printf("%" PRIu64 " ns, %s, %zu bytes\n", one->stamp.time, sources[one->stamp.source], one->len);
    }
    return quicstamp_free(listener);
}
