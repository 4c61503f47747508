// The broker's inner loop. pump.py is the same, function for function, and gives the reasons.
// air.py describes the structures.

#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/param.h>
#include <sys/sendfile.h>
#include <time.h>
#include <unistd.h>

enum { SAMPLE_BYTES = 8, CLOSED = -1, OFF_AIR = -1, MORE = 1, LONG = 2, COMMAND = 4 };
enum { REQUESTS = 16, READ_BYTES = 1 << 18, LULL_MILLISECONDS = 10 };

typedef struct {
    int64_t socket, flags, unread, carried;
    uint8_t carry[8];
} Connection;

typedef struct {
    Connection transmitter, receiver;
    int64_t gone, open_requests, asked, unsent_start, unsent_end, given, taken, origin;
} Peer;

typedef struct {
    int64_t file, size, end;
    uint8_t *ring;
} Stream;

typedef struct {
    Stream *downlink, *uplink;
    Peer *enb, **peers;
    int count;
} Pump;

// A frame's samples start wherever its header ends.
typedef float __attribute__((aligned(1), may_alias)) UnalignedFloat;

// How much of a part of the stream lies before the end of the ring.
static int64_t span(const Stream *stream, int64_t start, int64_t end) {
    return MIN(end - start, stream->size - start % stream->size);
}

static void pad(Stream *stream, int64_t end) {
    while (stream->end < end) {
        int64_t size = span(stream, stream->end, end);
        memset(stream->ring + stream->end % stream->size, 0, size);
        stream->end += size;
    }
}

static void add(Stream *stream, int64_t start, const uint8_t *block, int64_t length) {
    pad(stream, start);
    int64_t end = start + length, overlap = MIN(end, stream->end);
    for (int64_t size; start < overlap; start += size, block += size) {
        size = span(stream, start, overlap);
        UnalignedFloat *restrict total = (UnalignedFloat *)(stream->ring + start % stream->size);
        for (int64_t i = 0; i < size / (int64_t)sizeof(float); i++)
            total[i] += ((const UnalignedFloat *)block)[i];
    }
    for (int64_t size; stream->end < end; stream->end += size, block += size) {
        size = span(stream, stream->end, end);
        memcpy(stream->ring + stream->end % stream->size, block, size);
    }
}

static void write_short(const Connection *connection, const uint8_t *bytes, size_t size) {
    ssize_t ignored = write(connection->socket, bytes, size);
    (void)ignored;
}

static void answer(Peer *peer, int64_t start, int64_t end, int64_t least) {
    if (!peer->asked || end - start < least) return;
    uint8_t header[11] = {MORE, 0, LONG};
    for (int i = 0; i < 8; i++) header[10 - i] = (end - start) >> 8 * i;
    write_short(&peer->receiver, header, sizeof header);
    peer->asked = false;
    peer->unsent_start = start;
    peer->unsent_end = end;
    peer->given += end - start;
}

static void send_reply(Peer *peer, const Stream *stream) {
    while (peer->unsent_start < peer->unsent_end) {
        off_t offset = peer->unsent_start % stream->size;
        int64_t size = span(stream, peer->unsent_start, peer->unsent_end);
        ssize_t sent = sendfile(peer->receiver.socket, stream->file, &offset, size);
        if (sent <= 0) return;
        peer->unsent_start += sent;
    }
}

static void advance(Pump *pump, int64_t least) {
    int64_t end = pump->downlink->end;
    for (int i = 1; i < pump->count; i++) {
        Peer *ue = pump->peers[i];
        if (ue->origin != OFF_AIR) {
            answer(ue, ue->origin + ue->given, pump->downlink->end, least);
            end = MIN(end, ue->origin + ue->taken);
        }
        send_reply(ue, pump->downlink);
    }
    pad(pump->uplink, end);
    answer(pump->enb, pump->enb->given, end, least);
    send_reply(pump->enb, pump->uplink);
}

static void join(Pump *pump, Peer *peer) {
    if (peer->origin == OFF_AIR) peer->origin = pump->downlink->end - peer->given;
}

static void take(Pump *pump, Peer *peer, const uint8_t *block, int64_t length) {
    if (peer == pump->enb) {
        add(pump->downlink, pump->downlink->end, block, length);
    } else {
        join(pump, peer);
        int64_t start = peer->origin + peer->taken, missed = MAX(pump->enb->given - start, 0);
        if (missed < length) add(pump->uplink, start + missed, block + missed, length - missed);
    }
    peer->taken += length;
}

static void note_request(Pump *pump, Peer *peer) {
    if (peer->receiver.flags & COMMAND) return;
    peer->asked = true;
    if (peer->taken) join(pump, peer);
}

static void note_reply(Peer *peer) {
    if (!(peer->transmitter.flags & COMMAND)) peer->open_requests--;
    if (peer->open_requests >= REQUESTS) return;
    uint8_t request[] = {MORE, 0, 0, 1, 0xff}, requests[REQUESTS][sizeof request];
    for (int i = 0; i < REQUESTS; i++) memcpy(requests[i], request, sizeof request);
    write_short(&peer->transmitter, (uint8_t *)requests, sizeof requests);
    peer->open_requests += REQUESTS;
}

static void read_frames(Pump *pump, Peer *peer, Connection *connection) {
    static uint8_t buffer[sizeof connection->carry + READ_BYTES];
    memcpy(buffer, connection->carry, connection->carried);
    ssize_t received = read(connection->socket, buffer + connection->carried, READ_BYTES);
    if (received <= 0) {
        peer->gone |= !received || errno != EAGAIN;
        return;
    }
    const uint8_t *data = buffer, *end = buffer + connection->carried + received;
    bool transmits = connection == &peer->transmitter;
    while (data < end) {
        if (!connection->unread) {
            int header = *data & LONG ? 9 : 2;
            if (end - data < header) break;
            uint64_t size = 0;
            for (int i = 1; i < header; i++) size = size << 8 | data[i];
            connection->flags = *data;
            connection->unread = size;
            data += header;
            if (connection->unread < 0) {
                peer->gone = true;
                return;
            }
            if (!(connection->flags & MORE)) transmits ? note_reply(peer) : note_request(pump, peer);
        }
        int64_t count = MIN(connection->unread, end - data);
        if (count < connection->unread) count -= count % SAMPLE_BYTES;
        if (transmits && !(connection->flags & (MORE | COMMAND))) take(pump, peer, data, count);
        data += count;
        connection->unread -= count;
        if (connection->unread) break;
    }
    connection->carried = end - data;  // less than a header or a sample, so at most 8 bytes
    memcpy(connection->carry, data, connection->carried);
}

static bool read_sockets(Pump *pump) {
    struct pollfd sockets[2 * pump->count];
    for (int i = 0; i < pump->count; i++) {
        Peer *peer = pump->peers[i];
        int events = POLLIN | (peer->unsent_start < peer->unsent_end ? POLLOUT : 0);
        sockets[2 * i] = (struct pollfd){peer->gone ? CLOSED : peer->transmitter.socket, POLLIN, 0};
        sockets[2 * i + 1] = (struct pollfd){peer->gone ? CLOSED : peer->receiver.socket, events, 0};
    }
    if (poll(sockets, 2 * pump->count, LULL_MILLISECONDS) <= 0) return false;
    for (int i = 0; i < pump->count; i++) {
        Peer *peer = pump->peers[i];
        if (sockets[2 * i].revents) read_frames(pump, peer, &peer->transmitter);
        if (sockets[2 * i + 1].revents) read_frames(pump, peer, &peer->receiver);
    }
    return true;
}

static double monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

void run(Stream *downlink, Stream *uplink, Peer **peers, int count, int64_t batch, double seconds) {
    Pump pump = {downlink, uplink, peers[0], peers, count};
    for (double deadline = monotonic() + seconds; monotonic() < deadline;)
        advance(&pump, read_sockets(&pump) ? batch : 1);
}
