/* Takes several datagrams in one system call where the system can, and one where it cannot. */

#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>

enum { SLOTS = 64, SLOT_BYTES = 65536 };

#ifndef __linux__
struct mmsghdr {
    struct msghdr msg_hdr;
    unsigned int msg_len;
};
#endif

typedef struct {
    struct mmsghdr headers[SLOTS];
    struct iovec vectors[SLOTS];
    struct sockaddr_in6 senders[SLOTS];
    /* The odd size keeps the starts of the slots from competing for one set of the cache. */
    unsigned char data[SLOTS][SLOT_BYTES + 64];
} Slots;

static void prepare_slots(Slots *slots) {
    memset(slots->headers, 0, sizeof slots->headers);
    for (int i = 0; i < SLOTS; i++) {
        slots->vectors[i] = (struct iovec){slots->data[i], SLOT_BYTES};
        slots->headers[i].msg_hdr.msg_iov = &slots->vectors[i];
        slots->headers[i].msg_hdr.msg_iovlen = 1;
        slots->headers[i].msg_hdr.msg_name = &slots->senders[i];
    }
}

/* How many slots were filled, without waiting, or -1 with errno set. */
static int fill_slots(int descriptor, Slots *slots) {
    for (int i = 0; i < SLOTS; i++)
        slots->headers[i].msg_hdr.msg_namelen = sizeof slots->senders[i];
#ifdef __linux__
    return recvmmsg(descriptor, slots->headers, SLOTS, MSG_DONTWAIT, NULL);
#else
    ssize_t size = recvmsg(descriptor, &slots->headers[0].msg_hdr, MSG_DONTWAIT);
    slots->headers[0].msg_len = size;
    return size < 0 ? -1 : 1;
#endif
}

/* The port is in the same place in both families of address. */
static unsigned short slot_port(const Slots *slots, int i) {
    return ntohs(slots->senders[i].sin6_port);
}

/* Copies a datagram, and its sender as 16 bytes with IPv4 mapped into IPv6. Returns its size. */
static size_t copy_slot(const Slots *slots, int i, unsigned char *data, unsigned char *sender) {
    if (slots->senders[i].sin6_family == AF_INET6) {
        memcpy(sender, &slots->senders[i].sin6_addr, 16);
    } else {
        memcpy(sender, "\0\0\0\0\0\0\0\0\0\0\xff\xff", 12);
        memcpy(sender + 12, &((const struct sockaddr_in *)&slots->senders[i])->sin_addr, 4);
    }
    memcpy(data, slots->data[i], slots->headers[i].msg_len);
    return slots->headers[i].msg_len;
}
