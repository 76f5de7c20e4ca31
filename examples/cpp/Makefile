CXXFLAGS ?= -O2 -Wall -Wextra

libgeometry.so: geometry.cpp robot_broker.h
	$(CXX) $(CXXFLAGS) -std=c++17 -shared -fPIC -o $@ geometry.cpp
