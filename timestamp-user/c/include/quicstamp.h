/*
 * libquicstamp tells a QUIC stack when each datagram arrived. This file is generated.
 *
 * A function returns a negative QUICSTAMP_ERROR_ code if it fails, and quicstamp_last_error() then
 * says why. A null pointer is such a failure, unless it has a length of 0 or is said to be allowed.
 * Any other pointer must be valid for what it is said to point at. Times are nanoseconds of
 * CLOCK_MONOTONIC, unless stated. A thread can be cancelled only in the two functions that read.
 *
 * A struct that begins with `size` may grow in later releases: set that field to its sizeof.
 *
 * Listeners share a thread, which fork() does not copy. In the child only the lookups and
 * quicstamp_get_counts() work, and they find the daemon's stamps only as long as the parent holds the
 * listener and the daemon keeps its rings. So register in each worker, after the fork.
 */

#ifndef QUICSTAMP_H
#define QUICSTAMP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/**
 * A pointer is null, or a value is out of range.
 */
#define QUICSTAMP_ERROR_ARGUMENT -1

/**
 * A system call has failed.
 */
#define QUICSTAMP_ERROR_SYSTEM -2

/**
 * The caller's buffer is too small.
 */
#define QUICSTAMP_ERROR_SPACE -3

/**
 * The peer's bytes are malformed. Close the connection with FRAME_ENCODING_ERROR.
 */
#define QUICSTAMP_ERROR_ENCODING -4

/**
 * The listener was registered before a fork(), and this is the child.
 */
#define QUICSTAMP_ERROR_FORKED -5

/**
 * The library has a bug.
 */
#define QUICSTAMP_ERROR_INTERNAL -6

/**
 * The datagram has no stamp. Report none for it.
 */
#define QUICSTAMP_SOURCE_NONE 0

/**
 * The NIC, as the packet came off the wire.
 */
#define QUICSTAMP_SOURCE_HARDWARE 1

/**
 * The daemon's program, ahead of GRO.
 */
#define QUICSTAMP_SOURCE_XDP 2

/**
 * The socket timestamp that you have passed.
 */
#define QUICSTAMP_SOURCE_SOCKET 3

/**
 * draft-ietf-quic-receive-ts-02, and its in-place revision. The section begins with its range count.
 */
#define QUICSTAMP_FORMAT_RECEIVE_TS 1

/**
 * Revision 04 of that draft.
 */
#define QUICSTAMP_FORMAT_RECEIVE_TS_04 2

/**
 * mvfst's frames 0xb0 and 0xb1. The section begins with the latest packet's number and time.
 */
#define QUICSTAMP_FORMAT_MVFST 3

/**
 * The bytes that quicstamp_receive() needs for each buffer that it is to read.
 */
#define QUICSTAMP_BUFFER_LEN 65600

/**
 * The datagrams that one such buffer can hold.
 */
#define QUICSTAMP_BUFFER_DATAGRAMS 128

/**
 * The stamps of one UDP socket.
 */
typedef struct quicstamp_listener quicstamp_listener;

/**
 * How a socket is registered.
 */
typedef struct quicstamp_options {
  /**
   * sizeof(quicstamp_options)
   */
  size_t size;
  /**
   * The daemon's socket. NULL stands for $QUICSTAMP_SOCKET, or else /run/quicstamp/control.sock.
   */
  const char *daemon;
  /**
   * The length of the connection IDs that this end issues, from 0 to 20.
   */
  size_t connection_id_len;
  /**
   * A multiple of 4, or 0 for 128. Further active connections share rings.
   */
  uint32_t rings;
  /**
   * The stamps in each ring: a power of two, or 0 for 8,192.
   */
  uint32_t depth;
} quicstamp_options;

/**
 * How a listener's lookups have ended.
 */
typedef struct quicstamp_counts {
  /**
   * sizeof(quicstamp_counts)
   */
  size_t size;
  /**
   * Hits with the NIC's time.
   */
  uint64_t hardware;
  /**
   * Hits with the kernel's time.
   */
  uint64_t xdp;
  /**
   * Misses for which the socket timestamp stood in.
   */
  uint64_t socket;
  /**
   * Misses that left the datagram without a stamp.
   */
  uint64_t unstamped;
} quicstamp_counts;

/**
 * One buffer from the socket, before anything has decrypted it in place.
 */
typedef struct quicstamp_buffer {
  /**
   * sizeof(quicstamp_buffer)
   */
  size_t size;
  /**
   * The UDP payload.
   */
  const uint8_t *data;
  /**
   * Its length.
   */
  size_t len;
  /**
   * From the UDP_GRO control message, or 0 for one datagram.
   */
  size_t segment_size;
  /**
   * The sender, as a sockaddr_in or a sockaddr_in6.
   */
  const void *peer;
  /**
   * Its length. It may be 0 unless connection IDs are empty.
   */
  size_t peer_len;
  /**
   * The fallback, from quicstamp_socket_times(), or 0. It is never used for merged datagrams.
   */
  uint64_t socket_time;
} quicstamp_buffer;

/**
 * When a datagram arrived.
 */
typedef struct quicstamp_stamp {
  /**
   * 0 if there is no source.
   */
  uint64_t time;
  /**
   * A QUICSTAMP_SOURCE_ value.
   */
  uint32_t source;
  /**
   * For later releases. This struct is used in arrays, and so never grows.
   */
  uint32_t reserved;
} quicstamp_stamp;

/**
 * What the timestamp section of one ACK frame depends on.
 */
typedef struct quicstamp_ranges {
  /**
   * sizeof(quicstamp_ranges)
   */
  size_t size;
  /**
   * A QUICSTAMP_FORMAT_ value.
   */
  uint32_t format;
  /**
   * As negotiated, from 0 to 20. A tick is 2^exponent microseconds.
   */
  uint32_t exponent;
  /**
   * The frame's Largest Acknowledged.
   */
  uint64_t largest_acked;
  /**
   * What times count from. To encode, take one time before the connection's first packet. To
   * decode, 0 will do: the peer's is unknown, so only differences have a meaning.
   */
  uint64_t basis;
} quicstamp_ranges;

/**
 * When a packet arrived.
 */
typedef struct quicstamp_timestamp {
  /**
   * The packet.
   */
  uint64_t packet_number;
  /**
   * The time.
   */
  uint64_t time;
} quicstamp_timestamp;

/**
 * A datagram that has been read. Its pointers lead into the caller's memory. This struct is used
 * in arrays, and so never grows.
 */
typedef struct quicstamp_datagram {
  /**
   * The UDP payload, which may be decrypted in place.
   */
  uint8_t *data;
  /**
   * Its length.
   */
  size_t len;
  /**
   * When it arrived.
   */
  struct quicstamp_stamp stamp;
  /**
   * The sender, as a sockaddr_in or a sockaddr_in6.
   */
  const void *peer;
  /**
   * Its length.
   */
  size_t peer_len;
  /**
   * The address that it was sent to, with port 0. It may be NULL unless the socket asks for packet info.
   */
  const void *local;
  /**
   * The index of the device that it came in on, or 0 in that case.
   */
  uint32_t device;
  /**
   * The two ECN bits, if the socket asks for the traffic class.
   */
  uint32_t ecn;
} quicstamp_datagram;

/**
 * Reads up to `most` buffers from the socket, and returns how many, or -1 with errno set. It must not
 * throw, and not call quicstamp_read(). Its thread may be cancelled.
 */
typedef int (*quicstamp_reader)(void *context, unsigned int most);

/**
 * Why the last call on this thread has failed. The text lasts until the next one fails.
 *
 * Threads: any.
 */
const char *quicstamp_last_error(void);

/**
 * Registers a bound UDP socket, which stays yours to read and to close. Its port stays bound until
 * the listener is freed too. Returns 0, and sets `*listener`.
 *
 * This waits for the daemon's answer, for two seconds at most. It does not fail for want of a
 * daemon, and picks one up when it starts.
 *
 * Threads: any.
 */
int quicstamp_register(int socket,
                       const struct quicstamp_options *options,
                       struct quicstamp_listener **listener);

/**
 * Ends the registration, and returns 0. In the child of a fork() it fails, and frees nothing.
 *
 * Threads: any, while no other uses the listener.
 */
int quicstamp_free(struct quicstamp_listener *listener);

/**
 * Writes why the socket is not registered with a daemon at present, as snprintf() would. Returns the
 * length of the whole text, which is 0 while it is registered.
 *
 * Threads: any.
 */
int quicstamp_daemon_error(const struct quicstamp_listener *listener,
                           char *text,
                           size_t capacity);

/**
 * Fills `*counts`, whose `size` you set, and returns 0.
 *
 * Threads: any.
 */
int quicstamp_get_counts(const struct quicstamp_listener *listener,
                         struct quicstamp_counts *counts);

/**
 * Fills one of `stamps` for each datagram in `buffer`, and returns their number. 128 are always
 * enough for what the kernel merges.
 *
 * This makes no system call and takes no lock. Only a thread's first lookup allocates, once.
 *
 * Threads: any.
 */
int quicstamp_lookup(const struct quicstamp_listener *listener,
                     const struct quicstamp_buffer *buffer,
                     struct quicstamp_stamp *stamps,
                     size_t capacity);

/**
 * Writes a section with the newest of `timestamps` that fit in `out`, and at most 2,048. They may be
 * in any order; pass no more than the peer allows. Returns its length, and sets `*written` to how
 * many it holds.
 *
 * Left out are times at or before the basis, packets above Largest Acknowledged, and in mvfst's
 * format those that arrived out of order.
 *
 * Threads: any.
 */
int quicstamp_encode_ranges(const struct quicstamp_ranges *ranges,
                            const struct quicstamp_timestamp *timestamps,
                            size_t count,
                            uint8_t *out,
                            size_t capacity,
                            size_t *written);

/**
 * Reads the section at the start of `bytes` into `timestamps`, newest first. Returns its length, and
 * sets `*count`. If that is above `capacity`, this fails with QUICSTAMP_ERROR_SPACE.
 *
 * A time above 2^64-1 nanoseconds is left out.
 *
 * Threads: any.
 */
int quicstamp_decode_ranges(const struct quicstamp_ranges *ranges,
                            const uint8_t *bytes,
                            size_t len,
                            struct quicstamp_timestamp *timestamps,
                            size_t capacity,
                            size_t *count);

/**
 * Reads the socket once, fills `datagrams`, and returns how many. For each buffer that the read is to
 * take, up to 32, give QUICSTAMP_BUFFER_LEN bytes of `memory` and QUICSTAMP_BUFFER_DATAGRAMS of `capacity`.
 *
 * It waits, fails and can be cancelled just as recvmsg() with `flags`, which are 0 or MSG_DONTWAIT.
 * It then returns QUICSTAMP_ERROR_SYSTEM with errno set, or 0 once the socket is shut down.
 *
 * The first call turns SO_TIMESTAMPING on, so make one early. Each sets UDP_GRO as
 * quicstamp_wants_gro() advises, unless you have called quicstamp_set_gro(). It needs 32 KiB of stack.
 * Once batches come, it turns on packet info and hop limits too, until quicstamp_free().
 *
 * Threads: any.
 */
int quicstamp_receive(const struct quicstamp_listener *listener,
                      uint8_t *memory,
                      size_t len,
                      struct quicstamp_datagram *datagrams,
                      size_t capacity,
                      int flags);

/**
 * Turns the socket timestamps of one read from CLOCK_REALTIME to CLOCK_MONOTONIC, in place, and
 * returns 0. Pass the software time of SO_TIMESTAMPING for each buffer in order, or 0 for none.
 *
 * A time that may be wrong becomes 0: one from before a step of the clock, or one that the kernel
 * gave to several buffers. If the read `filled` all its buffers, this peeks at the socket's next one.
 *
 * Threads: any, but call it for each read in turn.
 */
int quicstamp_socket_times(const struct quicstamp_listener *listener,
                           uint64_t *times,
                           size_t count,
                           bool filled);

/**
 * The same, with a pointer in `peers` to the sender of each buffer: a sockaddr_in or a sockaddr_in6.
 * A batch over loopback does arrive at once, and so keeps its time. `peers` may be NULL.
 *
 * Threads: any, but call it for each read in turn.
 */
int quicstamp_socket_times_from(const struct quicstamp_listener *listener,
                                uint64_t *times,
                                const void *const *peers,
                                size_t count,
                                bool filled);

/**
 * Returns 1 if UDP_GRO should be on, and 0 if it should be off because the daemon has no stamps for
 * this socket. Merged datagrams then have none. The answer follows the lookups, and does not flap.
 *
 * Threads: any.
 */
int quicstamp_wants_gro(const struct quicstamp_listener *listener);

/**
 * Turns UDP_GRO on or off, and returns 0. From then on, read through quicstamp_read() or
 * quicstamp_receive().
 *
 * If you turn the option off yourself, merged datagrams that the socket still holds are read as one.
 *
 * Threads: any.
 */
int quicstamp_set_gro(const struct quicstamp_listener *listener,
                      bool on);

/**
 * Calls `reader` with `context`, which may be NULL, while no merged buffer can be misread. Returns
 * what that returns. If the read fails, so does this, with QUICSTAMP_ERROR_SYSTEM and errno set.
 * Only the reader waits for a datagram, and no thread waits for another's reader.
 *
 * Threads: any.
 */
int quicstamp_read(const struct quicstamp_listener *listener,
                   quicstamp_reader reader,
                   void *context);

#ifdef __cplusplus
}
#endif

#endif
