/* The least an iSCSI target can do: one thread, RAM, no checks, one read() and one write() per
 * batch. What a client gets from it is the limit for any target on the same machine.
 *
 * Usage: floor PORT */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>
#define SIZE (1u << 30)
#define SEGMENT 262144
static uint8_t in[8 << 20], heads[512][48], small[512][512], *disk;
static struct iovec out[1024];
static int outs, used, fd;
static uint32_t stat_sn, exp_sn;

static uint32_t get(const uint8_t *p) {
    return ntohl(*(const uint32_t *)p);
}

static void put(uint8_t *p, uint32_t v) {
    *(uint32_t *)p = htonl(v);
}

static void flush(void) {
    if (outs && writev(fd, out, outs) < 0)
        exit(0);
    outs = used = 0;
}

static uint8_t *reply(const uint8_t *to, int op, int flags, const void *data, uint32_t n,
                      int status) {
    uint8_t *h = memset(heads[used++], 0, 48);
    h[0] = op;
    h[1] = flags;
    put(h + 4, n);
    memcpy(h + 16, to + 16, 4);
    if (op == 0x25 || op == 0x20)
        put(h + 20, ~0u);
    put(h + 24, status ? stat_sn++ : stat_sn);
    put(h + 28, exp_sn);
    put(h + 32, exp_sn + 255);
    out[outs++] = (struct iovec){h, 48};
    if (n)
        out[outs++] = (struct iovec){(void *)data, (n + 3) & ~3u};
    return h;
}

static void command(const uint8_t *p, uint32_t length) {
    const uint8_t *cdb = p + 32;
    uint32_t want = get(p + 20);
    uint64_t at = 512ull * get(cdb + (cdb[0] & 0x80 ? 6 : 2)) % SIZE;
    uint8_t *d = memset(small[used], 0, 512);
    if (cdb[0] == 0x28 || cdb[0] == 0x88) {
        for (uint32_t o = 0, sn = 0; o < want; o += SEGMENT) {
            int last = want - o <= SEGMENT;
            uint8_t *h =
                reply(p, 0x25, 0x80 | last, disk + at + o, last ? want - o : SEGMENT, last);
            put(h + 36, sn++);
            put(h + 40, o);
        }
    } else if (p[1] & 0x40) {
        if (cdb[0] == 0x9e) {
            put(d + 4, SIZE / 512 - 1);
            put(d + 8, 512);
        }
        if (cdb[0] == 0x25) {
            put(d, SIZE / 512 - 1);
            put(d + 4, 512);
        }
        if (cdb[0] == 0x12) {
            d[1] = cdb[2];
            d[4] = cdb[1] & 1 ? 0 : 59;
        }
        if (cdb[0] == 0x1a)
            d[0] = 3;
        reply(p, 0x25, 0x81, d, want > 512 ? 512 : want, 1);
    } else {
        if (p[1] & 0x20)
            memcpy(disk + at, p + 48, length); /* immediate data only */
        reply(p, 0x21, 0x80, 0, 0, 1);
    }
}

int main(int argc, char **argv) {
    static const char keys[128] =
        "HeaderDigest=None\0DataDigest=None\0ImmediateData=Yes\0MaxRecvDataSegmentLength=262144";
    int one = 1, s = socket(AF_INET, SOCK_STREAM, 0);
    struct sockaddr_in a = {AF_INET, htons(atoi(argv[argc - 1])), {htonl(INADDR_LOOPBACK)}};
    disk = memset(malloc(SIZE + (8 << 20)), 90, SIZE);
    setsockopt(s, SOL_SOCKET, SO_REUSEADDR, &one, 4);
    if (bind(s, (void *)&a, sizeof a) || listen(s, 8))
        return 1;
    for (; (fd = accept(s, 0, 0)) >= 0; close(fd)) {
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &one, 4);
        for (ssize_t n, have = 0; (n = read(fd, in + have, sizeof in - have)) > 0;) {
            uint8_t *p = in;
            for (have += n; have >= 48;) {
                uint32_t length = get(p + 4) & 0xffffff, all = 48 + ((length + 3) & ~3u);
                if (have < all)
                    break;
                int op = p[0] & 0x3f;
                exp_sn = get(p + 24) + !(p[0] & 0x40);
                if (op == 1)
                    command(p, length);
                if (op == 3)
                    reply(p, 0x23, p[1], keys, 84, 1)[15] = 1;
                if (op == 0)
                    reply(p, 0x20, 0x80, 0, 0, 1);
                if (op == 6)
                    reply(p, 0x26, 0x80, 0, 0, 1);
                if (used > 400)
                    flush();
                p += all;
                have -= all;
            }
            flush();
            memmove(in, p, have);
        }
    }
}
