/* The cheapest initiator: one thread, random offsets in the first GiB, no checks but the status.
 * qemu-img is slower than the fastest targets, so it cannot rank them.
 *
 * Usage: load PORT TARGET LUN BYTES DEPTH SECONDS r|w
 * It prints I/Os a second, and then the median and the 99th percentile in microseconds. */
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>
#define MOST 65536
static uint8_t in[1 << 20], heads[MOST][48], payload[4 << 20];
static struct iovec out[2 * MOST];
static double began[256], took[1 << 22];
static uint32_t cmd_sn = 1, exp_stat_sn, size, segment = 8192, first_burst = 65536, immediate = 1,
                unsolicited;
static int fd, lun, writes, queued, sent, used, done, failed;

static uint32_t get(const uint8_t *p) {
    return ntohl(*(const uint32_t *)p);
}

static void put(uint8_t *p, uint32_t v) {
    *(uint32_t *)p = htonl(v);
}

static uint32_t least(uint32_t a, uint32_t b) {
    return a < b ? a : b;
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static void die(const char *why) {
    fprintf(stderr, "load: %s\n", why);
    exit(1);
}

static uint8_t *queue(int op, int flags, uint32_t tag, const void *data, uint32_t n) {
    if (used == MOST)
        die("the target reads too slowly");
    uint8_t *h = memset(heads[used++], 0, 48);
    h[0] = op;
    h[1] = flags;
    put(h + 4, n);
    h[9] = lun;
    put(h + 16, tag);
    put(h + 28, exp_stat_sn);
    out[queued++] = (struct iovec){h, 48};
    if (n)
        out[queued++] = (struct iovec){(void *)data, (n + 3) & ~3u};
    return h;
}

static void flush(void) {
    while (sent < queued) {
        ssize_t n = sendmsg(
            fd, &(struct msghdr){.msg_iov = out + sent, .msg_iovlen = least(queued - sent, 1024)},
            MSG_DONTWAIT);
        if (n < 0) {
            if (errno == EAGAIN)
                return;
            die("closed");
        }
        while (sent < queued && (size_t)n >= out[sent].iov_len)
            n -= out[sent++].iov_len;
        if (n)
            out[sent].iov_base += n, out[sent].iov_len -= n;
    }
    sent = queued = used = 0;
}

static void data_out(uint32_t tag, uint32_t ttt, uint32_t at, uint32_t end) {
    for (uint32_t sn = 0; at < end; at += segment) {
        uint8_t *h =
            queue(5, end - at <= segment ? 0x80 : 0, tag, payload + at, least(segment, end - at));
        put(h + 20, ttt);
        put(h + 36, sn++);
        put(h + 40, at);
    }
}

static void start(uint32_t tag) {
    uint32_t burst = writes ? least(size, first_burst) : 0,
             along = immediate ? least(burst, segment) : 0;
    int more = unsolicited && along < burst;
    uint8_t *h = queue(1, (more ? 0 : 0x80) | (writes ? 0x21 : 0x41), tag, payload, along);
    put(h + 20, size);
    put(h + 24, cmd_sn++);
    h[32] = writes ? 0x2a : 0x28;
    put(h + 34, random() % ((1u << 30) / size) * (size / 512));
    h[39] = size >> 17;
    h[40] = size >> 9;
    if (more)
        data_out(tag, ~0u, along, burst);
    began[tag] = now();
}

static uint32_t exchange(void) {
    flush();
    if (recv(fd, in, 48, MSG_WAITALL) != 48)
        die("closed");
    uint32_t n = get(in + 4) & 0xffffff;
    if (n && recv(fd, in + 48, (n + 3) & ~3u, MSG_WAITALL) < n)
        die("closed");
    exp_stat_sn = get(in + 24) + 1;
    return n;
}

static void log_in(const char *target) {
    static char keys[1024];
    int n = sprintf(keys,
                    "InitiatorName=iqn.2026-12.test:load%d|TargetName=%s|SessionType=Normal|"
                    "HeaderDigest=None|DataDigest=None|"
                    "ImmediateData=Yes|InitialR2T=No|MaxRecvDataSegmentLength=262144|"
                    "FirstBurstLength=262144|MaxBurstLength=16776192|"
                    "MaxOutstandingR2T=1|MaxConnections=1|ErrorRecoveryLevel=0|DefaultTime2Wait=0|"
                    "DefaultTime2Retain=0|",
                    getpid(), target);
    for (int i = 0; i < n; i++)
        if (keys[i] == '|')
            keys[i] = 0;
    for (int more = 1; more; n = 0) {
        uint8_t *h = queue(0x43, 0x87, 0, keys, n);
        h[8] = 0x80;
        h[9] = 0;
        put(h + 24, cmd_sn);
        uint32_t length = exchange();
        if (in[36])
            die("login refused");
        for (char *k = (char *)in + 48; k < (char *)in + 48 + length; k += strlen(k) + 1) {
            sscanf(k, "MaxRecvDataSegmentLength=%u", &segment);
            sscanf(k, "FirstBurstLength=%u", &first_burst);
            immediate &= !!strcmp(k, "ImmediateData=No");
            unsolicited |= !strcmp(k, "InitialR2T=No");
        }
        more = !(in[1] & 0x80);
    }
    for (int i = 0; i < 3; i++)
        put(queue(1, 0x81, 0, 0, 0) + 24, cmd_sn++), exchange(); /* unit attentions */
}

static int order(const void *a, const void *b) {
    return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

int main(int argc, char **argv) {
    if (argc != 8)
        die("see the top of load.c");
    struct sockaddr_in a = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    int one = 1, open = atoi(argv[5]);
    lun = atoi(argv[3]);
    size = atoi(argv[4]);
    writes = argv[7][0] == 'w';
    for (size_t i = 0; i < sizeof payload; i++)
        payload[i] = random();
    fd = socket(AF_INET, SOCK_STREAM, 0);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &one, 4);
    if (connect(fd, (void *)&a, sizeof a))
        die("refused");
    log_in(argv[2]);
    double from = now(), until = from + atof(argv[6]);
    for (int tag = 0; tag < open; tag++)
        start(tag);
    uint8_t head[48];
    for (uint32_t have = 0, skip = 0; open;) {
        flush();
        if (queued) {
            struct pollfd p = {fd, POLLIN | POLLOUT};
            if (poll(&p, 1, 10000) < 1)
                die("stalled");
            if (!(p.revents & ~POLLOUT))
                continue;
        }
        /* Large data is dropped in the kernel, uncopied. */
        ssize_t n = skip > 32768 ? recv(fd, in, skip, MSG_TRUNC)
                                 : recv(fd, in, size > 32768 ? 4096 : sizeof in, 0);
        if (n <= 0)
            die("closed");
        for (uint8_t *p = in; n > 0;) {
            uint32_t step = least(n, have < 48 ? 48 - have : skip);
            if (have < 48) {
                memcpy(head + have, p, step);
                if ((have += step) == 48)
                    skip = ((get(head + 4) & 0xffffff) + 3) & ~3u;
            } else
                skip -= step;
            p += step;
            n -= step;
            if (have < 48 || skip)
                continue;
            have = 0;
            uint32_t op = head[0] & 0x3f, tag = get(head + 16);
            if (op == 0x31)
                data_out(tag, get(head + 20), get(head + 40), get(head + 40) + get(head + 44));
            if (op == 0x20 && get(head + 20) != ~0u) {
                uint8_t *h = queue(0x40, 0x80, ~0u, 0, 0);
                memcpy(h + 20, head + 20, 4);
                put(h + 24, cmd_sn);
            }
            if (op != 0x21 && !(op == 0x25 && head[1] & 1))
                continue;
            double t = now();
            exp_stat_sn = get(head + 24) + 1;
            failed += !!head[3];
            took[done++ % (1 << 22)] = t - began[tag];
            if (t < until)
                start(tag);
            else
                open--;
        }
    }
    if (failed)
        die("a command failed");
    double rate = done / (now() - from);
    uint32_t kept = least(done, 1 << 22);
    qsort(took, kept, sizeof *took, order);
    printf("%.1f %.0f %.0f\n", rate, took[kept / 2] * 1e6, took[kept * 99ull / 100] * 1e6);
}
