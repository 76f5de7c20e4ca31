CFLAGS ?= -O2 -Wall -Wextra

libstarter.so: starter.c robot_broker.h
	$(CC) $(CFLAGS) -shared -fPIC -o $@ starter.c
