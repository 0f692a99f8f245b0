// Unix sockets, and TCP and UDP on loopback. It talks only to sockets of its own.
#include "child.h"
#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>

struct address {
    union {
        struct sockaddr any;
        struct sockaddr_un local;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    };
    socklen_t size;
};

// Binds a new socket, and completes the address. -1 if this machine lacks the family.
static int bound(struct address *address, int type)
{
    int fd = socket(address->any.sa_family, type, 0);
    if (fd < 0 || bind(fd, &address->any, address->size) != 0) return -1;
    address->size = sizeof address->local;
    CHECK(getsockname(fd, &address->any, &address->size) == 0);
    return fd;
}

static int option(int fd, int level, int name)
{
    int value = -1;
    CHECK(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}) == 0);
    return value;
}

static void streams(struct address address)
{
    static char bytes[300000];
    int listener = bound(&address, SOCK_STREAM), client = socket(address.any.sa_family, SOCK_STREAM, 0);
    CHECK_FAILS(connect(client, &address.any, address.size), ECONNREFUSED);
    CHECK_FAILS(bind(socket(address.any.sa_family, SOCK_STREAM, 0), &address.any, address.size), EADDRINUSE);
    CHECK(listen(listener, 1) == 0 && option(listener, SOL_SOCKET, SO_ACCEPTCONN) == 1);
    pid_t child = CHILD({
        client = socket(address.any.sa_family, SOCK_STREAM, 0);
        CHECK(connect(client, &address.any, address.size) == 0);
        bytes[sizeof bytes - 1] = 42;
        CHECK(write(client, bytes, sizeof bytes) == sizeof bytes && shutdown(client, SHUT_WR) == 0);
        CHECK(reads(client, "thanks"));
    });
    int server = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    CHECK(recv(server, bytes, sizeof bytes, MSG_WAITALL) == sizeof bytes && bytes[sizeof bytes - 1] == 42);
    CHECK(reads(server, "") && polls(server, POLLRDHUP, 0) == POLLRDHUP);
    put(server, "thanks");
    CHECK(reap(child) == 0);
    while (send(server, "x", 1, MSG_NOSIGNAL) == 1) {}
    CHECK(errno == EPIPE || errno == ECONNRESET);
}

static void datagrams(struct address address, struct address own)
{
    char text[8];
    struct address from = {.size = sizeof from.local};
    int receiver = bound(&address, SOCK_DGRAM), sender = bound(&own, SOCK_DGRAM);
    CHECK(sendto(sender, "first", 5, 0, &address.any, address.size) == 5);
    CHECK(connect(sender, &address.any, address.size) == 0 && send(sender, "second", 6, 0) == 6);
    CHECK(recv(receiver, text, 2, MSG_PEEK | MSG_TRUNC) == 5 && recvfrom(receiver, text, 2, 0, &from.any, &from.size) == 2);
    CHECK(from.size == own.size && memcmp(&from, &own, own.size) == 0 && reads(receiver, "second"));
    CHECK_FAILS(recv(receiver, text, 1, MSG_DONTWAIT), EAGAIN);
    CHECK(setsockopt(receiver, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 1000}, sizeof(struct timeval)) == 0);
    CHECK_FAILS(recv(receiver, text, 1, 0), EAGAIN);
}

static void edge_triggered_tcp(struct address address)
{
    static char bytes[1 << 16];
    struct epoll_event event = {.events = EPOLLIN | EPOLLOUT | EPOLLET};
    int listener = bound(&address, SOCK_STREAM), client = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), unread;
    int epoll = epoll_create1(0);
    CHECK(setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &(int){1}, 4) == 0 && option(client, IPPROTO_TCP, TCP_NODELAY) == 1);
    CHECK(setsockopt(client, SOL_SOCKET, SO_SNDBUF, &(int){8192}, 4) == 0 && listen(listener, 1) == 0);
    CHECK_FAILS(connect(client, &address.any, address.size), EINPROGRESS);
    int server = accept(listener, NULL, NULL);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, client, &event) == 0 && epoll_wait(epoll, &event, 1, -1) == 1);
    CHECK(event.events == EPOLLOUT && option(client, SOL_SOCKET, SO_ERROR) == 0 && epoll_wait(epoll, &event, 1, 0) == 0);

    long sent = 0;
    for (long count; (count = write(client, bytes, sizeof bytes)) > 0;) sent += count;
    CHECK(errno == EAGAIN);
    while (sent > 0) sent -= read(server, bytes, sizeof bytes);
    CHECK(epoll_wait(epoll, &event, 1, -1) == 1 && event.events == EPOLLOUT);

    put(client, "unread");
    CHECK(polls(server, POLLIN, -1) == POLLIN && ioctl(server, FIONREAD, &unread) == 0 && unread == 6 && close(server) == 0);
    CHECK(polls(client, 0, -1) == (POLLERR | POLLHUP));
    CHECK_FAILS(read(client, bytes, 1), ECONNRESET);
}

static void descriptors_pass(int type)
{
    int pair[2], ends[2];
    struct ucred peer;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
    struct msghdr message = {
        .msg_iov = &(struct iovec){(char[]){'x'}, 1}, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    CHECK(socketpair(AF_UNIX, type, 0, pair) == 0);
    CHECK(getsockopt(pair[0], SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) == 0 && peer.pid == getpid());
    pid_t child = CHILD({
        CHECK(pipe(ends) == 0);
        put(ends[1], "passed");
        *header = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(CMSG_DATA(header), &ends[0], sizeof(int));
        CHECK(sendmsg(pair[1], &message, 0) == 1);
    });
    CHECK(reap(child) == 0 && recvmsg(pair[0], &message, MSG_CMSG_CLOEXEC) == 1 && header->cmsg_type == SCM_RIGHTS);
    memcpy(&ends[0], CMSG_DATA(header), sizeof(int));
    CHECK(fcntl(ends[0], F_GETFD) == FD_CLOEXEC && reads(ends[0], "passed") && reads(ends[0], ""));
}

static void the_loopback_is_listed(void)
{
    struct ifaddrs *list;
    int found = 0;
    CHECK(getifaddrs(&list) == 0 && if_nameindex() && if_nametoindex("lo") == 1);
    for (; list; list = list->ifa_next)
        found += list->ifa_addr && list->ifa_addr->sa_family == AF_INET && list->ifa_flags & IFF_LOOPBACK &&
                 ((struct sockaddr_in *)list->ifa_addr)->sin_addr.s_addr == htonl(INADDR_LOOPBACK);
    CHECK(found == 1);
}

int main(void)
{
    struct address v4 = {.v4 = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}}, .size = sizeof v4.v4};
    struct address v6 = {.v6 = {.sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT}, .size = sizeof v6.v6};
    struct address path = {.local = {AF_UNIX, "socket"}, .size = sizeof path.local};
    struct address abstract = {.local = {AF_UNIX, ""}, .size = sizeof(sa_family_t)}, probe = v6;
    streams(v4), datagrams(v4, v4), edge_triggered_tcp(v4);
    the_loopback_is_listed();
    streams(abstract), streams(path);
    CHECK(unlink("socket") == 0);
    datagrams(path, abstract);
    CHECK(unlink("socket") == 0);
    descriptors_pass(SOCK_STREAM), descriptors_pass(SOCK_DGRAM), descriptors_pass(SOCK_SEQPACKET);
    if (bound(&probe, SOCK_DGRAM) >= 0) streams(v6), datagrams(v6, v6);
#ifdef __riscv
    CHECK(probe.v6.sin6_port != 0); // Only the host may lack IPv6.
#endif
    puts("done");
}
