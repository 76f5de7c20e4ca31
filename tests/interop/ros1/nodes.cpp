// Existing roscpp nodes, which know nothing of the broker. Each prints what it sees as JSON lines.

#include <ros/ros.h>
#include <std_msgs/String.h>
#include <std_srvs/SetBool.h>

#include <iostream>
#include <string>

namespace {

// Offers /far, which returns what it is asked to.
void server(ros::NodeHandle &node) {
    using Service = std_srvs::SetBool;
    auto service = node.advertiseService<Service::Request, Service::Response>(
        "/far", +[](Service::Request &request, Service::Response &response) {
            response.success = true;
            return request.data != 0;
        });
    std::cout << "\"ready\"" << std::endl;
    ros::spin();
}

// Calls /near on one connection, for each 0 or 1 that it reads.
void client(ros::NodeHandle &node) {
    ros::service::waitForService("/near");
    auto near = node.serviceClient<std_srvs::SetBool>("/near", true);
    for (bool data; std::cin >> data;) {
        std_srvs::SetBool call;
        call.request.data = data;
        std::cout << std::boolalpha << (near.call(call) && call.response.success) << std::endl;
    }
}

// Latches a word on /in, and prints what it hears on /out.
void talker(ros::NodeHandle &node) {
    std_msgs::String word;
    word.data = "hola";
    auto publisher = node.advertise<std_msgs::String>("/in", 1, true);
    publisher.publish(word);
    auto subscriber = node.subscribe<std_msgs::String>(
        "/out", 10, +[](const std_msgs::String::ConstPtr &heard) {
            std::cout << '"' << heard->data << '"' << std::endl;
        });
    ros::spin();
}

}  // namespace

int main(int argc, char **argv) {
    const std::string name = argv[1];
    ros::init(argc, argv, name, ros::init_options::NoRosout);
    ros::NodeHandle node;
    (name == "server" ? server : name == "client" ? client : talker)(node);
}
