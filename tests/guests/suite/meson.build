project('suite', 'c')
test('mailbox', executable('mailbox', 'mailbox.c'))
