check_PROGRAMS = mailbox
TESTS = mailbox
